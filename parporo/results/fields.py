"""The fields of a solution, as polynomials on each cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.products import multiply
from parporo.hho.reported import displacement_map
from parporo.materials.law import COMPONENTS, tensor_basis
from parporo.model.offsets import Offsets
from parporo.model.state import State
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.spaces.points import by_batch, locate, modes_at

_TENSORS = ("strain", "effective_stress", "total_stress")
NAMES = ("displacement", "pressure", *_TENSORS, "darcy_flux", "fluid_content")
# Each pair of a point and a cell takes a copy of the cell's basis.
PAIRS_AT_ONCE = 2048


class Fields:
    """In SI units. Vectors have the mesh's dimension; tensors are 3x3, with the plane-strain σ_zz in 2D.

    Displacement has degree k+1, the others degree k. Displacement,
    strain and fluid content count from `origin`, the initial equilibrium, if there is one.

    Everything is collective, and must be asked for in the same order on all ranks.
    """

    def __init__(self, system: System, state: State, origin: Floats | None, offsets: Offsets) -> None:
        self._system, self._space, self._state = system, system.space, state
        self._has_origin = origin is not None
        self._moved = state.vector if origin is None else state.vector - origin
        self._offsets = offsets
        self._pressure = system.space.split(state.vector).pressure

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The fields there are: `NAMES`, `pressure_change` from an origin, and the laws' own: `damage`."""
        change = ("pressure_change",) if self._has_origin else ()
        return NAMES + change + tuple(sorted(self._mechanics.keys() - set(NAMES)))

    def coefficients(self, name: str) -> Floats:
        """(owned cells, *shape, modes), in the cells' orthonormal bases."""
        space = self._space
        if name == "pressure":
            return self._pressure
        if name == "pressure_change" and self._has_origin:
            return space.split(self._moved).pressure
        if name == "fluid_content":
            return self._content
        if name == "darcy_flux":
            return self.fluxes[0]
        if name == "displacement":
            return self._displacement
        if name not in self._mechanics:
            raise KeyError(f"no field '{name}'; there are: {', '.join(self.names)}")
        return self._mechanics[name]

    def means(self, name: str) -> Floats:
        """(owned cells, *shape)."""
        values = self.coefficients(name)[..., 0]
        return values / self._space.cell_roots.reshape(-1, *[1] * (values.ndim - 1))

    def in_cells(self, names: Sequence[str], cells: Integers, points: Floats) -> dict[str, Floats]:
        """Each field, (pairs, *shape), of the owned `cells` (pairs,) at `points` (pairs, dimension)."""
        coefficients = {name: self.coefficients(name) for name in names}
        values = {name: np.empty((len(cells), *array.shape[1:-1])) for name, array in coefficients.items()}
        for number, places, rows in by_batch(self._space, cells):
            batch = self._space.batches[number]
            for start in range(0, len(rows), PAIRS_AT_ONCE):
                some = places[start : start + PAIRS_AT_ONCE]
                modes = modes_at(batch, rows[start : start + PAIRS_AT_ONCE], points[some, :, None])[..., 0]
                for name, array in coefficients.items():
                    values[name][some] = np.einsum(
                        "p...m,pm->p...", array[cells[some]], modes[:, : array.shape[-1]]
                    )
        return values

    def at(self, name: str, points: Floats) -> Floats:
        """(points, *shape) on every rank: the mean where cells meet, NaN outside the mesh."""
        return self.each_at([name], points)[name]

    def each_at(self, names: Sequence[str], points: Floats) -> dict[str, Floats]:
        """`at` for several fields, locating the points once."""
        located, values = locate(self._space, points), {}
        counts = np.where(located.counts > 0, located.counts, np.nan)
        for name, pairs in self.in_cells(names, located.cells, points[located.points]).items():
            sums = np.zeros((len(points), *pairs.shape[1:]))
            np.add.at(sums, located.points, pairs)
            values[name] = self._space.sum(sums) / counts.reshape(-1, *[1] * (sums.ndim - 1))
        return values

    @cached_property
    def fluxes(self) -> tuple[Floats, Floats]:
        """The conservative flux in the cells and through the local faces; see `Flux.reconstruct`."""
        flux, state = self._system.flux, self._state
        return flux.reconstruct(flux.differences(self._pressure, state.loads, state.remainder))

    @cached_property
    def _content(self) -> Floats:
        if self._offsets.content is not None:
            return self._system.content(self._state.vector) + self._offsets.content
        return self._space.split(self._state.sides).pressure

    @cached_property
    def _displacement(self) -> Floats:
        space = self._space
        values = [
            multiply(local[:, 0], displacement_map(batch.shapes))
            for batch, local in zip(space.batches, space.localize(self._moved), strict=True)
        ]
        all_modes = mode_count(space.dimension, space.degree + 1)
        return self._system.per_cell(values, space.dimension, all_modes)

    @cached_property
    def _mechanics(self) -> dict[str, Floats]:
        system, space = self._system, self._space
        strains = system.strains(self._state.vector)
        moved = system.strains(self._moved) if self._has_origin else strains
        result = {name: np.zeros((space.cell_count, 3, 3, space.modes)) for name in _TENSORS}
        components = len(COMPONENTS[space.dimension])
        with collective(space.comm):
            for number, (medium, strain) in enumerate(zip(system.media, strains, strict=True)):
                batch = medium.batch
                stress, outputs = self._offsets.response(medium, strain)
                effective = self._tensors(stress[:, :components])
                if space.dimension == 2:
                    effective[:, 2, 2] = stress[:, -1]
                for name, values in outputs.items():
                    result.setdefault(name, np.zeros_like(self._pressure))[batch.cells] = values
                pore = self._offsets.pore_stress(medium, self._pressure)[:, None, None]
                result["strain"][batch.cells] = self._tensors(moved[number])
                result["effective_stress"][batch.cells] = effective
                result["total_stress"][batch.cells] = effective - np.eye(3)[..., None] * pore
        for name in space.comm.allreduce(set(result), set.union):
            result.setdefault(name, np.zeros_like(self._pressure))
        return result

    def _tensors(self, mandel: Floats) -> Floats:
        dimension, modes = self._space.dimension, self._space.modes
        tensors = np.zeros((len(mandel), 3, 3, modes))
        by_component = mandel.reshape(len(mandel), -1, modes)
        tensors[:, :dimension, :dimension] = np.einsum("sij,csm->cijm", tensor_basis(dimension), by_component)
        return tensors
