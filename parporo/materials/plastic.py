"""What the plastic laws share: their history, their fields, and the elastic trial that a return corrects.

The history at a point is, with 4 components to a tensor in 2D and 6 in 3D, in Mandel's notation:

    the effective stress in Pa, the strain at which it was reached, the plastic strain,
    the equivalent plastic strain, and then whatever the law adds.

A step goes on from the stored stress, so a modulus or a strength may change between steps.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.expressions.graph import Node
from parporo.expressions.program import Program
from parporo.expressions.sampling import Requirement, Variables, first_failure, pending, place
from parporo.materials.law import Law, SampledLaw, stress_components
from parporo.materials.tensors import add_spherical, as_matrices, hooke_matrix, mean_of, norm_of, split

# A return by less than this part of the stress is round-off: the point lies on the surface, and is elastic.
ON_SURFACE = 1e-12
# A long return also leaves the round-off of its trial stress: this part of modulus times plastic strain.
TRIAL_ROUNDING = 1e-14
# An initial stress may lie outside by this part of its cell's largest, as projecting it can leave it.
NEARLY_INSIDE = 1e-6
# In Pa. Until a law that needs an initial stress has one, it is Hookean with its moduli at this pressure.
STAND_IN_PRESSURE = 1e5

# Each is (rows or 1, points or 1) on a site, and (points or 1,) at chosen points.
Values = Mapping[str, Floats]
# The stress after a return, (size, points), and what gives its tangent, (size, size, points).
Returned = tuple[Floats, Callable[[], Floats]]


class PlasticLaw(Law):
    """`nodes` are the parameters, by the names that `kind` knows them by."""

    linear, prestressed = False, True

    def __init__(
        self,
        key: str,
        dimension: int,
        kind: type[SampledPlastic],
        nodes: Mapping[str, Node],
        requirements: Iterable[Requirement],
    ) -> None:
        self.key, self._kind, self._size = key, kind, stress_components(dimension)
        self._names, self._program = list(nodes), Program(list(nodes.values()))
        self._requirements = pending(requirements)
        # Derived ones have the law's key, and those of several keys have several nodes.
        self.parameters = {
            each.key: each.nodes for each in self._requirements if each.key != key and len(each.nodes) == 1
        }
        self.variables = 3 * self._size + 1 + kind.added_variables
        self.fields, self.needs_stress = kind.fields, kind.needs_stress
        self.reducible = issubclass(kind, SampledReturn)

    def sample(self, site: Site) -> SampledLaw:
        for requirement in self._requirements:
            requirement.enforce(site)
        values = map(np.atleast_2d, self._program.bind(Variables(site))())
        return self._kind(self.key, site, self._size, dict(zip(self._names, values, strict=True)))


@dataclass(frozen=True)
class SampledPlastic(SampledLaw):
    """size: the components of a stress."""

    key: str
    site: Site
    size: int
    values: Values

    fields: ClassVar[tuple[str, ...]] = ("plastic_strain", "equivalent_plastic_strain", "yielded")
    added_variables: ClassVar[int] = 0
    needs_stress: ClassVar[bool] = False

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        equivalent = history[3 * self.size]
        return {
            "plastic_strain": history[2 * self.size : 3 * self.size],
            "equivalent_plastic_strain": equivalent,
            "yielded": (equivalent > 0).astype(float),
        }

    def _extent(self, *arrays: Floats) -> tuple[int, ...]:
        return np.broadcast_shapes(*{array.shape[-2:] for array in (*arrays, *self.values.values())})

    def _increment(self, strain: Floats, history: Floats) -> Floats:
        """The strain since the history's, (size, rows, points). In plane strain, none along z."""
        increment = np.zeros((self.size, *self._extent(strain, history)))
        np.subtract(strain, history[self.size : self.size + len(strain)], out=increment[: len(strain)])
        return increment

    def _advanced(
        self, history: Floats, stress: Floats, strain: Floats, at: Integers, flow: Floats
    ) -> Floats:
        """The next history, where the points `at` gain the plastic strain `flow`."""
        size, kept = self.size, self.size + len(strain)
        after = np.empty((len(history), *stress.shape[1:]))
        after[:size], after[size:kept], after[kept:] = stress, strain, history[kept:]
        flat(after)[2 * size : 3 * size, at] += flow
        flat(after)[3 * size, at] += (2 / 3) ** 0.5 * norm_of(flow)
        return after

    def _require(self, good: Booleans, stress: Floats, name: str, complaint: str) -> None:
        """Refuses an initial stress that is not `good`."""
        if not good.all():
            row, point = first_failure(good)
            matrix = as_matrices(np.broadcast_to(stress, (self.size, *good.shape))[:, row, point])
            principal = np.linalg.eigvalsh(matrix)[::-1] if np.isfinite(matrix).all() else matrix.diagonal()
            raise InputError(
                f"{self.key}.{name}: the initial effective stress at {place(self.site, row, point)}, whose "
                f"principal values are {', '.join(f'{value + 0:.6g}' for value in principal)} Pa, {complaint}"
            )


class SampledReturn(SampledPlastic):
    """Hooke's law, with the `bulk` and `shear` of its values, inside a yield surface.

    strength_key: the key to blame for an initial stress outside it.
    """

    strength_key: ClassVar[str]

    @abstractmethod
    def _may_yield(self, mean: Floats, radius: Floats, equivalent: Floats) -> Booleans:
        """A cheap test that misses no yielding point. `radius` is √J₂."""

    @abstractmethod
    def _return(self, trial: Floats, equivalent: Floats, values: Values) -> Returned:
        """Backward Euler's return of (size, points), which leaves a stress inside the surface as it is."""

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            stress = self._trial(strain, history)
            at, returned, _ = self._yielding(stress, history[3 * self.size])
            values = chosen(self.values, at, stress.shape[1:])
            mean, deviator = split(flat(stress)[:, at] - returned)
            flow = add_spherical(deviator / (2 * values["shear"]), mean / (3 * values["bulk"]))
            flat(stress)[:, at] = returned
            return stress, self._advanced(history, stress, strain, at, flow)

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        count = len(strain)
        elastic = self.reference_tangent(count, history)
        with np.errstate(all="ignore"):
            trial = self._trial(strain, history)
            at, _, slopes = self._yielding(trial, history[3 * self.size])
            if not len(at):
                return elastic
            tangent = np.broadcast_to(elastic, (count, count, *trial.shape[1:])).copy()
            tangent.reshape(count, count, -1)[..., at] = slopes()[:count, :count]
        return tangent

    def reference_tangent(self, components: int, history: Floats) -> Floats:
        return hooke_matrix(self.size, self.values["bulk"], self.values["shear"])[:components, :components]

    def start(self, stress: Floats) -> Floats:
        history = np.zeros((3 * self.size + 1, *self._extent(stress)))
        inside = history[: self.size]
        inside[:] = stress
        with np.errstate(all="ignore"):
            at, returned, _ = self._yielding(inside, history[-1])
            flat(inside)[:, at] = returned
            allowed = NEARLY_INSIDE * norm_of(stress).max(axis=1, keepdims=True, initial=0.0)
            good = norm_of(inside - stress) <= allowed + ON_SURFACE * self.values["shear"]
        complaint = "lies outside the yield surface; raise the strength, or change the initial stress"
        self._require(good, stress, self.strength_key, complaint)
        return history

    def weakened(self, factor: float) -> SampledLaw:
        divided = ("cohesion", "friction", "dilation", "tension", "yield_stress", "hardening")
        values = {name: value / factor if name in divided else value for name, value in self.values.items()}
        return replace(self, values=values)

    def _trial(self, strain: Floats, history: Floats) -> Floats:
        stress, shear = self._increment(strain, history), self.values["shear"]
        lateral = (3 * self.values["bulk"] - 2 * shear) * mean_of(stress)
        stress *= 2 * shear
        stress += history[: self.size]
        return add_spherical(stress, lateral)

    def _yielding(self, trial: Floats, equivalent: Floats) -> tuple[Integers, Floats, Callable[[], Floats]]:
        """The points that yield, as indices into `flat` arrays, and what `_return` gives for them."""
        mean, deviator = split(trial)
        near = np.flatnonzero(self._may_yield(mean, norm_of(deviator) / 2**0.5, equivalent))
        if not len(near):
            return near, np.empty((self.size, 0)), lambda: np.empty((self.size, self.size, 0))
        values = chosen({**self.values, "equivalent": equivalent}, near, mean.shape)
        before = flat(trial).take(near, axis=1)
        after, slopes = self._return(before, values["equivalent"], values)
        rounding = TRIAL_ROUNDING * (values["bulk"] + values["shear"]) * values["equivalent"]
        change = norm_of(before - after)
        after[:, ~np.isfinite(change)] = np.nan
        flows = ~(change <= ON_SURFACE * norm_of(after) + rounding)
        return near[flows], after[:, flows], lambda: slopes()[..., flows]


def flat(array: Floats) -> Floats:
    """A view of (count, rows, points) as (count, rows * points)."""
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def chosen(values: Values, at: Integers, extent: tuple[int, ...]) -> dict[str, Floats]:
    """The values at some of the points of an `extent`, which are counted row after row."""
    places = np.unravel_index(at, extent) if len(at) else (at, at)
    return {
        name: value.ravel() if value.size == 1 else np.broadcast_to(value, extent)[places]
        for name, value in values.items()
    }


def sine_of(tangent: Floats) -> Floats:
    return np.asarray(tangent / np.hypot(1, tangent))


def apex_of(values: Values) -> Floats:
    """c·cot φ, which is infinite with no friction."""
    with np.errstate(divide="ignore"):
        return np.asarray(values["cohesion"] / values["friction"])
