"""The fields of a solution, as polynomials on each cell."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.products import multiply
from parporo.hho.reported import displacement_map
from parporo.model.offsets import Offsets
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.recovery import RECOVERED, Recovery
from parporo.spaces.points import Located, by_batch, locate, modes_at
from parporo.spaces.space import Space
from parporo.terms.term import Results, Solved

NAMES = (
    "displacement",
    "pressure",
    "strain",
    "effective_stress",
    "total_stress",
    "darcy_flux",
    "fluid_content",
)
# Each pair of a point and a cell takes a copy of the cell's basis or polynomials.
PAIRS_AT_ONCE = 2048


class Fields:
    """In SI units. Vectors have the mesh's dimension; tensors are 3x3, with the plane-strain σ_zz in 2D.

    The `coefficients` of the displacement have degree k+1, and the others degree k. Displacement,
    strain and fluid content count from `origin`, the initial equilibrium, if there is one.

    names: `NAMES`, `pressure_change` if there is an origin, and the terms' others, such as `damage`.
    unloaded: if cells were placed, gives each batch's displacement at which its stabilisation has no forces.
    corrected: false for the scheme's own polynomials of degree k, which alone keep its identities.

    Everything is collective, and must be asked for in the same order on all ranks.
    """

    unloaded: Callable[[], list[Floats]] | None = None
    corrected = True

    def __init__(self, system: System, state: State, origin: Floats | None, offsets: Offsets) -> None:
        self._space = space = system.space
        self.offsets, self.origin = offsets, origin
        self._recovery = Recovery(system, state, offsets.pore is not None)
        moved = state.vector if origin is None else state.vector - origin
        self._found: dict[str, Floats] = {}
        self._recipes: Results = {
            "displacement": partial(_reported_displacement, space, moved),
            "pressure": lambda: space.split(state.vector).pressure,
        }
        if origin is not None:
            self._recipes["pressure_change"] = lambda: space.split(moved).pressure
        # A weak reference, since a cycle would keep the arrays until a full collection.
        this = weakref.proxy(self)
        given = state.vector, state.sides, state.loads, state.history, state.remainder, moved
        solved = Solved(
            *given, offsets.stress, offsets.pore, offsets.content, lambda name: this.coefficients(name)
        )
        for term in system.terms:
            self._recipes |= term.results(solved)
        self.names = NAMES + tuple(name for name in self._recipes if name not in NAMES)

    def add(self, name: str, coefficients: Floats) -> None:
        """A field that is not made of the state."""
        self._recipes[name], self.names = lambda: coefficients, (*self.names, name)

    def coefficients(self, name: str) -> Floats:
        """(owned cells, *shape, modes), in the cells' orthonormal bases."""
        if name not in self._recipes:
            raise KeyError(f"no field '{name}'; there are: {', '.join(self.names)}")
        if name not in self._found:
            self._found[name] = self._recipes[name]()
        return self._found[name]

    def polynomials(self, name: str, cells: Integers | None = None) -> Floats:
        """What probes and files show: the `coefficients`, with any correction of degree k+1 by `Recovery`.

        If `cells` are given, only their rows are sure to be corrected.
        """
        if name not in RECOVERED or not self.corrected:
            return self.coefficients(name)
        return self._recovery.corrected(name, self.coefficients, cells, self.unloaded is not None)

    def means(self, name: str) -> Floats:
        """(owned cells, *shape)."""
        values = self.coefficients(name)[..., 0]
        return values / self._space.cell_roots.reshape(-1, *[1] * (values.ndim - 1))

    def in_cells(self, names: Sequence[str], cells: Integers, points: Floats) -> dict[str, Floats]:
        """Each field, (pairs, *shape), of the owned `cells` (pairs,) at `points` (pairs, dimension)."""
        coefficients = {name: self.polynomials(name, cells) for name in names}
        values = {name: np.empty((len(cells), *array.shape[1:-1])) for name, array in coefficients.items()}
        for number, places, rows in by_batch(self._space, cells):
            batch = self._space.batches[number]
            for run in runs_of(len(rows)):
                some = places[run]
                modes = modes_at(batch, rows[run], points[some, :, None])[..., 0]
                for name, array in coefficients.items():
                    own = modes[:, : array.shape[-1]]
                    values[name][some] = np.einsum("p...m,pm->p...", array[cells[some]], own)
        return values

    def at(self, name: str, points: Floats) -> Floats:
        """(points, *shape) on every rank: the mean where cells meet, NaN outside the mesh."""
        return self.each_at([name], points)[name]

    def each_at(
        self, names: Sequence[str], points: Floats, located: Located | None = None
    ) -> dict[str, Floats]:
        """`at` for several fields, locating the points once, unless they are `located`."""
        located, values = located or locate(self._space, points), {}
        counts = np.where(located.counts > 0, located.counts, np.nan)
        for name, pairs in self.in_cells(names, located.cells, points[located.points]).items():
            sums = np.zeros((len(points), *pairs.shape[1:]))
            np.add.at(sums, located.points, pairs)
            values[name] = self._space.sum(sums) / counts.reshape(-1, *[1] * (sums.ndim - 1))
        return values


def runs_of(pairs: int) -> list[slice]:
    return [slice(start, start + PAIRS_AT_ONCE) for start in range(0, pairs, PAIRS_AT_ONCE)]


def _reported_displacement(space: Space, vector: Floats) -> Floats:
    pairs = zip(space.batches, space.localize(vector), strict=True)
    values = [multiply(local[:, 0], displacement_map(batch.shapes)) for batch, local in pairs]
    return space.per_cell(values, space.dimension, mode_count(space.dimension, space.degree + 1))
