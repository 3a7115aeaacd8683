"""A mobility that depends on the solution, on a batch of cells."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.expressions.sampling import Variables, first_failure, place, stack
from parporo.hho.swip import DarcyOperators
from parporo.problem.mobility import TRACE, DependentMobility
from parporo.spaces.law_points import law_points
from parporo.terms.solid import Solid

# A tensor with a unit diagonal may miss being symmetric and semidefinite by this much, from round-off.
ROUND_OFF = 1e-10
# The share that the mobility beyond a border has in its weight and penalty, unless it is above the largest.
BEYOND, LARGEST = 0.2, 1e30
# The penalty over the least one for which coercivity can be proved. It makes up for that share.
MARGIN = 1.3
# The mobility's relative variance in a cell at which jumps of the top degree get half of the penalty.
UNEVEN = 0.1
# In a state, the mean jump of the pressure on each local face, in Pa.
JUMPS = "jumps"

FlowState = Mapping[str, Floats]


class CellSlopes(NamedTuple):
    """Derivatives of a cell's share of c_h by each mode of one variable, which is the last axis but one.

    conduction: (cells, modes, modes), of the cell's own terms. fluxes: (cells, facets, modes, facet modes).
    normal_mobility, penalty, unevenness: (cells, facets, modes, 1).
    """

    conduction: Floats
    fluxes: Floats
    normal_mobility: Floats
    penalty: Floats
    unevenness: Floats


class CellMobility:
    """The law is evaluated at points, from a state: each variable's polynomial, (cells, modes), and `JUMPS`.

    The usual penalty comes from an eigenvalue, which has no derivative where it is double. This one is
    linear in the mobility. By Cauchy and Schwarz, it is safe however the mobility varies within the cell.
    Jumps of the top degree get it in full only as far as the mobility is uneven.

    On the `borders`, (cells, facets), where the material ends, the weights and penalties also see the
    mobility that the cell would have at the pressure beyond. Else a tight cell would keep out the pressure
    that opens it. Nothing here is collective.
    """

    def __init__(self, solid: Solid, law: DependentMobility, borders: Booleans) -> None:
        self._batch = batch = solid.batch
        self._solid, self._law, self._points = solid, law, law_points(batch)
        self.names, variables = law.names, Variables(self._points.site)
        self._programs = {by: program.bind(variables) for by, program in law.programs.items()}
        facets, weights = batch.shapes.facets, self._points.weights[:, None]
        self._derivatives = batch.shapes.low_derivatives
        # (cells or 1, facets, points): how much each point adds to the trace of a projection.
        nearness = (
            np.square(facets.traces.swapaxes(2, 3) @ self._points.values[:, None]).sum(axis=2) * weights
        )
        sizes = nearness.sum(axis=2, keepdims=True)
        shares = np.maximum(sizes * facets.thickness[..., None], np.finfo(float).tiny)
        penalty = MARGIN * nearness / shares * shares.sum(axis=1, keepdims=True)
        self._means = weights / weights.sum(axis=2, keepdims=True), penalty
        # Cells and facets, in sets that have no cell twice.
        places = np.cumsum(borders, axis=1) * borders
        self._borders = [np.nonzero(places == place + 1) for place in range(places.max())]

    def sample(self, state: FlowState, by: str | None = None, rise: Floats | None = None) -> Floats:
        """The mobility, or its derivative by a variable: (dimension, dimension, cells, points).

        rise: (cells,), a change in the pressure that the state is moved by.
        """
        values = [self._points.evaluate(state[name][self._batch.cells])[0] for name in self.names]
        if rise is not None:
            values = [part + (rise * self._rate(name))[:, None] for name, part in zip(self.names, values)]
        return stack(self._programs[by](*values), self._law.shape, values[0].shape)

    def _rate(self, name: str) -> Floats:
        """Roughly, how a variable follows the pressure under a fixed load, (cells,)."""
        return np.ones(len(self._batch)) / (self._solid.confined if name == TRACE else 1.0)

    def _beyond(self, state: FlowState, by: str | None) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Cells and facets of the borders, with n · κ n beyond them or its derivative, (rows, points)."""
        for cells, facets in self._borders:
            faces, sides = divmod(self._batch.facet_sides[cells, facets], 2)
            rise = np.zeros(len(self._batch))
            rise[cells] = (2 * sides - 1) * state[JUMPS][faces]
            normals = self._batch.shapes.facets.normals
            normals = normals[cells % len(normals), facets]
            across = {
                name: np.einsum(
                    "ri,ijrp,rj->rp", normals, self.sample(state, name, rise)[:, :, cells], normals
                )
                for name in {None, by}
            }
            yield cells, facets, np.where((across[None] > 0) & (across[None] < LARGEST), across[by], 0.0)

    def jump_slopes(self, state: FlowState) -> Floats:
        """Of n · κ n and the penalty by the mean jump on each facet, (cells, facets, 2)."""
        across = np.zeros((*self._batch.facet_sides.shape, self._points.weights.shape[1]))
        for name in self.names:
            for cells, facets, slopes in self._beyond(state, name):
                across[cells, facets] += BEYOND * slopes * self._rate(name)[cells, None]
        across *= (2 * (self._batch.facet_sides % 2) - 1)[..., None]
        return np.stack([(across * weights).sum(axis=2) for weights in self._means], axis=2)

    def fault(self, state: FlowState, values: Floats) -> str | None:
        """A message, if those values are no mobility."""
        size, demand = len(values), "must be finite and not negative"
        diagonal = values[range(size), range(size)]
        good = np.isfinite(values).all(axis=(0, 1)) & (diagonal >= 0).all(axis=0)
        if good.all() and values[~np.eye(size, dtype=bool)].any():
            roots, demand = (
                np.sqrt(np.where(diagonal > 0, diagonal, 1.0)),
                "must be symmetric and not negative",
            )
            tensors = np.moveaxis(values / roots / roots[:, None], (0, 1), (2, 3))
            good = abs(tensors - tensors.swapaxes(2, 3)).max(axis=(2, 3)) <= ROUND_OFF
            good &= np.linalg.eigvalsh(tensors)[..., 0] >= -ROUND_OFF
        if good.all():
            return None
        row, point = first_failure(good)
        given = {name: self._points.evaluate(state[name][self._batch.cells])[0] for name in self.names}
        found = " and ".join(f"{name} = {array[row, point]:.6g}" for name, array in given.items())
        return (
            f"{self._law.key}: {demand}; it is not at {place(self._points.site, row, point)}, where {found}"
        )

    def operators(self, state: FlowState, values: Floats) -> tuple[Floats, DarcyOperators]:
        """The mass matrices of sampled values, and what `darcy_operators` would make of them.

        Their `full_degree` is a share: see `_unevenness`.
        """
        matrices = self._points.mass_matrices(values)
        conduction = (self._derivatives[:, None] @ matrices).sum(axis=2)
        stiffness = (conduction @ self._derivatives.swapaxes(2, 3)).sum(axis=1)
        across = self._across(state, None, values)
        normal, penalty = ((across * part).sum(axis=2) for part in self._means)
        return matrices, DarcyOperators(
            stiffness, self._traces(conduction), normal, penalty, self._unevenness(values)[0]
        )

    def slopes(self, state: FlowState, by: str, pressure: Floats, lifted: Floats) -> CellSlopes:
        """With the `pressure` that drives flow, and its jumps lifted to (cells, dimension, modes)."""
        values = self.sample(state, by)
        gradient = (pressure[:, None, None] @ self._derivatives)[:, :, 0]
        plain, whole = (
            self._points.mass_matrices((values * self._points.evaluate(part)).sum(axis=1))
            for part in (gradient, gradient - lifted)
        )
        across, modes = self._across(state, by, values), self._points.values.swapaxes(1, 2)
        normal, penalty = (((across * part) @ modes)[..., None] for part in self._means)
        uneven = (self._unevenness(self.sample(state))[1] * values).sum(axis=(0, 1))[:, None] @ modes
        on_facets = np.repeat(uneven, across.shape[1], axis=1)[..., None]
        return CellSlopes(
            (whole @ self._derivatives.swapaxes(2, 3)).sum(axis=1),
            self._traces(plain),
            normal,
            penalty,
            on_facets,
        )

    def _unevenness(self, values: Floats) -> tuple[Floats, Floats]:
        """How far fluxes reach the top degree, (cells, 1), from 0 to 1; and its slope by each value."""
        weights, size = self._means[0][:, 0], len(values)
        means = (values * weights).sum(axis=3, keepdims=True)
        roots = np.sqrt(means[range(size), range(size)].clip(0))
        scales = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
        deviations = (values - means) * scales * scales[:, None]
        rows = (deviations**2 * weights).sum(axis=3, keepdims=True).sum(axis=1)
        slopes = 2 * deviations * scales * scales[:, None]
        slopes[range(size), range(size)] -= 2 * rows * scales**2
        variance = abs(rows.sum(axis=0)) + np.finfo(float).eps
        return variance / (variance + UNEVEN), slopes * weights * UNEVEN / (variance + UNEVEN) ** 2

    def _across(self, state: FlowState, by: str | None, values: Floats) -> Floats:
        """n · κ n or its derivative, from its sampled values: (cells, facets, points)."""
        normals = self._batch.shapes.facets.normals
        pairs = (normals[..., None] * normals[:, :, None]).reshape(*normals.shape[:2], -1)
        result = pairs @ values.reshape(-1, *values.shape[2:]).swapaxes(0, 1)
        for cells, facets, beyond in self._beyond(state, by):
            result[cells, facets] += BEYOND * (beyond - result[cells, facets])
        return result

    def _traces(self, vectors: Floats) -> Floats:
        """The outward parts of (cells, dimension, rows, modes), as (cells, facets, rows, facet modes)."""
        facets = self._batch.shapes.facets
        outward = facets.normals @ vectors.reshape(*vectors.shape[:2], -1)
        return outward.reshape(len(outward), -1, *vectors.shape[2:]) @ facets.traces
