"""A user's law with a history: `stress, history = function(strain, history)`, on arrays of many points.

The function's tensors are (points, 3, 3), and its history is a dictionary of arrays that is empty at first.
With an argument named `initial_stress` it is also given that. It may return its tangent as a third value.

The stored history is the function's entries in the order of their names, flattened, each less its value
in a solid with no stress. The initial stress follows, in Mandel's notation, if the function takes it.
"""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.expressions.program import Program
from parporo.expressions.sampling import Variables, first_failure, place, stack
from parporo.materials.axes import Axes
from parporo.materials.law import Law, SampledLaw, stress_components
from parporo.materials.plastic import NEARLY_INSIDE, ON_SURFACE, STAND_IN_PRESSURE, flat
from parporo.materials.tensors import as_matrices, contract, from_matrices, identity, norm_of

# The step of central differences: far below a yield strain, and far above the round-off of a stress.
STEP, RELATIVE_STEP = 1e-8, 1e-7
# An entry of the history that is one number a point becomes a field, so it cannot have these names.
TAKEN_NAMES = (
    *("displacement", "pressure", "pressure_change", "strain", "plastic_strain"),
    *("effective_stress", "total_stress", "darcy_flux", "fluid_content"),
)
_FIRST_VALUES = "; the history is empty at first, so use history.get(name, first value)"
_CONVENTION = (
    "; it takes (strain, history) and returns (stress, history), with tensors of shape (points, 3, 3)"
)


def takes_history(function: Callable[..., Any]) -> bool:
    """Whether it needs a second argument. A function of the strain alone may have others with defaults."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:
        pass  # Built-in functions may have no signature.
    return False


class _Answer(NamedTuple):
    """(size, points), the entries as (points, ...), and (size, size, points) if the function gives it."""

    stress: Floats
    entries: dict[str, Floats]
    tangent: Floats | None


class HistoryFunction(Law):
    """The function is tried at once, to learn its history. It sees tensors along `axes`."""

    linear = False

    def __init__(self, key: str, dimension: int, function: Callable[..., Any], axes: Axes | None) -> None:
        self.key, self.size, self.axes, self._function = key, stress_components(dimension), axes, function
        self.prestressed = "initial_stress" in inspect.signature(function).parameters
        # Not 3 points, so that a missing axis of points cannot pass.
        zero = np.zeros((self.size, 2))
        first = self._call(zero, {}, zero)
        self._shapes = {name: first.entries[name].shape[1:] for name in sorted(first.entries)}
        self._stress_free = np.nan_to_num(self._packed(first.entries, 2)[:, :1], posinf=0, neginf=0)
        self.variables = len(self._stress_free) + self.size * self.prestressed
        self.fields = tuple(name for name, shape in self._shapes.items() if self._is_field(name, shape))
        tangent = self.differentiate(zero, np.zeros((self.variables, 2)))[..., 0]
        if not (np.isfinite(tangent).all() and np.linalg.eigvalsh(tangent + tangent.T)[0] > 0):
            if not self.prestressed:
                raise InputError(f"{key}: the law has no positive, finite stiffness near zero strain")
            self.needs_stress = True

    def sample(self, site: Site) -> SampledLaw:
        return _SampledFunction(self, site)

    def begin(self, stress: Floats) -> tuple[Floats, Floats]:
        """The stress at zero strain and the first history, (size or variables, points)."""
        return self._stored(self._call(np.zeros_like(stress), {}, stress), stress)

    def advance(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        return self._stored(
            self._call(strain, self.entries(history), history[-self.size :]), history[-self.size :]
        )

    def differentiate(self, strain: Floats, history: Floats, count: int | None = None) -> Floats:
        """The tangent's first `count` columns, (size, count, points)."""

        def answer(strain: Floats) -> _Answer:
            return self._call(strain, self.entries(history), history[-self.size :])

        if (here := answer(strain)).tangent is not None:
            return here.tangent[:, :count]
        step = STEP + RELATIVE_STEP * norm_of(strain)
        shifts = (unit[:, None] * step for unit in np.eye(self.size)[:count])
        columns = []
        for shift in shifts:
            above, below = answer(strain + shift).stress, answer(strain - shift).stress
            column = (above - below) / 2
            if np.isnan(column).any():  # Beside a strain that the law cannot follow, one side must do.
                sided = np.where(np.isnan(above), here.stress - below, above - here.stress)
                column = np.where(np.isnan(column), sided, column)
            columns.append(column)
        return np.stack(columns, axis=1) / step

    def entries(self, history: Floats) -> dict[str, Floats]:
        """As new arrays, which the function is free to change."""
        values, entries = (history[: len(self._stress_free)] + self._stress_free).T, {}
        for name, shape in self._shapes.items():
            part, values = np.split(values, [int(np.prod(shape))], axis=1)
            entries[name] = part.reshape(len(part), *shape)
        return entries

    def _is_field(self, name: str, shape: tuple[int, ...]) -> bool:
        if not shape and name in TAKEN_NAMES:
            raise InputError(
                f"{self.key}: the history's {name!r} is one number a point, and would become a field "
                f"whose name is taken; rename it, or hide it as '_{name}'"
            )
        shown = name.isidentifier() and not name.startswith("_")
        return shown and shape == ((3, 3) if name == "plastic_strain" else ())

    def _stored(self, answer: _Answer, initial: Floats) -> tuple[Floats, Floats]:
        shapes = {name: entry.shape[1:] for name, entry in answer.entries.items()}
        if shapes != self._shapes:
            raise InputError(
                f"{self.key}: the function must always return the same entries in its history; "
                f"a point first had the shapes {self._shapes}, and now has {shapes}"
            )
        packed = self._packed(answer.entries, answer.stress.shape[1]) - self._stress_free
        return answer.stress, np.concatenate([packed, initial]) if self.prestressed else packed

    def _packed(self, entries: Mapping[str, Floats], points: int) -> Floats:
        parts = [entries[name].reshape(points, -1).T for name in self._shapes]
        return np.concatenate([np.empty((0, points)), *parts])

    def _call(self, strain: Floats, entries: dict[str, Floats], initial: Floats) -> _Answer:
        # The function is spared strains that are not finite, on which NumPy's linear algebra raises errors.
        finite, points = np.isfinite(strain).all(axis=0), strain.shape[1]
        more = {"initial_stress": _by_point(initial)} if self.prestressed else {}
        try:
            with np.errstate(all="ignore"):
                result = self._function(_by_point(np.where(finite, strain, 0.0)), entries, **more)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:2]
            line = "".join(f" at line {frame.lineno} of {frame.filename}" for frame in frames)
            hint = "" if entries else _FIRST_VALUES if isinstance(error, KeyError) else _CONVENTION
            raise InputError(
                f"{self.key}: the function raised {type(error).__name__}{line}: {error}{hint}"
            ) from error
        if not (
            isinstance(result, tuple | list) and len(result) in (2, 3) and isinstance(result[1], Mapping)
        ):
            raise InputError(
                f"{self.key}: the function must return a stress and a dictionary, its new history"
            )
        matrices = self._checked("stress", result[0], points, (3, 3)).transpose(1, 2, 0)
        if (abs(matrices - matrices.swapaxes(0, 1)) > NEARLY_INSIDE * (1 + abs(matrices).max((0, 1)))).any():
            raise InputError(f"{self.key}: must return a symmetric stress")
        entries = {
            str(name): self._checked(f"history's {name!r}", part, points) for name, part in result[1].items()
        }
        tangent = None
        if len(result) == 3:
            tangent = np.moveaxis(self._checked("tangent", result[2], points, (3, 3, 3, 3)), 0, -1)
            tangent = from_matrices(np.moveaxis(from_matrices(tangent, self.size), 0, 2), self.size).swapaxes(
                0, 1
            )
        return _Answer(np.where(finite, from_matrices(matrices, self.size), np.nan), entries, tangent)

    def _checked(self, what: str, value: Any, points: int, shape: tuple[int, ...] | None = None) -> Floats:
        try:
            array = np.asarray(value).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise InputError(f"{self.key}: the {what} must be an array of real numbers") from None
        if not array.ndim and shape is None:
            return np.full(points, array)
        if array.shape != (points, *(array.shape[1:] if shape is None else shape)):
            wanted = ", ".join(map(str, shape or ("...",)))
            raise InputError(
                f"{self.key}: the {what} must have the shape (points, {wanted}); "
                f"for {points} points it has {array.shape}"
            )
        return array


class _SampledFunction(SampledLaw):
    def __init__(self, law: HistoryFunction, site: Site) -> None:
        self._law, self._site = law, site
        # Takes Mandel's components along x, y and z to those along the axes: (size, size, rows, points).
        self._turn: Floats | None = None
        if law.axes:
            given = Program([node for axis in law.axes for node in axis]).bind(Variables(site))()
            rows = stack(given, (len(law.axes),) * 2)
            axes = np.eye(3)[..., None, None] * np.ones(rows.shape[2:])
            axes[: len(rows), : len(rows)] = rows
            turned = np.einsum("ai...,ijc,bj...->abc...", axes, as_matrices(np.eye(law.size)), axes)
            self._turn = from_matrices(turned, law.size)

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        own, history, extent = self._inwards(strain, history)
        stress, after = self._law.advance(own, history) if own.size else (own, history)
        stress, after = self._outwards(stress.reshape(len(own), *extent)), after.reshape(len(after), *extent)
        if (waiting := self._waiting(history)).any():
            elastic = contract(self._stand_in()[:, : len(strain)].swapaxes(0, 1), strain[:, None])
            stress, after = (
                np.where(waiting.reshape(extent), elastic, stress),
                np.where(waiting.reshape(extent), 0.0, after),
            )
        return stress, after

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        count, size = len(strain), self._law.size
        own, history, extent = self._inwards(strain, history)
        if not own.size:
            return np.zeros((count, count, *extent))
        # The axes turn only the components in the plane into each other.
        tangent = self._law.differentiate(own, history, count).reshape(size, count, *extent)[:count]
        if self._turn is not None:
            turn = self._turn[:count, :count]
            tangent = np.einsum("ai...,ab...,bj...->ij...", turn, tangent, turn)
        if (waiting := self._waiting(history)).any():
            tangent = np.where(waiting.reshape(extent), self._stand_in()[:count, :count], tangent)
        return np.asarray(tangent)

    def reference_tangent(self, components: int, history: Floats) -> Floats:
        first = np.zeros((len(history), 1, 1))
        if self._law.prestressed and history.any():
            initial = flat(history)[-self._law.size :]
            first = np.where(initial.any(axis=0), self._law.begin(initial)[1], 0.0).reshape(history.shape)
        return self.tangent(np.zeros((components, 1, 1)), first)

    def start(self, stress: Floats) -> Floats:
        law = self._law
        own, _, extent = self._inwards(stress, stress[:0])
        given, history = law.begin(own) if own.size else (own, np.zeros((law.variables, 0)))
        sizes, errors = norm_of(own).reshape(extent), norm_of(given - own).reshape(extent)
        allowed = (
            NEARLY_INSIDE * sizes.max(axis=1, keepdims=True, initial=0.0) + ON_SURFACE * STAND_IN_PRESSURE
        )
        if not (good := (errors <= allowed) & ~self._waiting(history).reshape(extent)).all():
            raise InputError(
                f"{law.key}: at zero strain the function must return its initial_stress, and have a "
                f"stiffness. It does not at {place(self._site, *first_failure(good))}: the stress there "
                "is one that the law cannot carry, or the function leaves it out"
            )
        return history.reshape(len(history), *extent)

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        entries, extent = self._law.entries(flat(history)), history.shape[1:]
        outputs = {
            name: entries[name].reshape(extent) for name in self._law.fields if name != "plastic_strain"
        }
        if "plastic_strain" in self._law.fields:
            tensor = from_matrices(entries["plastic_strain"].transpose(1, 2, 0), self._law.size)
            outputs["plastic_strain"] = self._outwards(tensor.reshape(len(tensor), *extent))
        return outputs

    def _waiting(self, history: Floats) -> Floats:
        """The points, of a flat history, that still lack the initial stress that the law needs."""
        return np.asarray(self._law.needs_stress & ~history[-self._law.size :].any(axis=0))

    def _stand_in(self) -> Floats:
        """Their elasticity, (size, size, 1, 1)."""
        stress = -STAND_IN_PRESSURE * identity(self._law.size)[:, None]
        return self._law.differentiate(np.zeros_like(stress), self._law.begin(stress)[1])[..., None]

    def _inwards(self, tensor: Floats, history: Floats) -> tuple[Floats, Floats, tuple[int, ...]]:
        """The whole tensor along the axes and the history, both `flat`, and their rows and points."""
        turn = self._turn
        extent = np.broadcast_shapes(
            tensor.shape[1:], history.shape[1:], () if turn is None else turn.shape[2:]
        )
        whole = np.zeros((self._law.size, *extent))
        whole[: len(tensor)] = tensor
        whole = whole if turn is None else contract(turn.swapaxes(0, 1), whole[:, None])
        return flat(whole), flat(np.broadcast_to(history, (len(history), *extent))), extent

    def _outwards(self, tensor: Floats) -> Floats:
        return tensor if self._turn is None else contract(self._turn, tensor[:, None])


def _by_point(tensor: Floats) -> Floats:
    return np.ascontiguousarray(as_matrices(tensor).transpose(2, 0, 1))
