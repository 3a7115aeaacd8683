"""The grid of the field files, joined over the ranks, as PyVista takes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from parporo.arrays import Ragged
from parporo.output.grid import Grid, coefficients_of, face_stream, with_lengths
from parporo.parallel.collective import collective
from parporo.results.fields import Fields
from parporo.results.observables import Observable
from parporo.spaces.space import Space


def pyvista_grid(
    pyvista: Any, space: Space, fields: Fields, wanted: Mapping[str, Observable], subdivisions: int
) -> Any:
    """The whole grid on every rank, with its cells in the mesh's order. Collective."""
    comm, coefficients = space.comm, coefficients_of(fields)
    with collective(comm):
        grid = Grid(space, subdivisions)
        values = grid.values({name: coefficients[name] for name in wanted if name in coefficients})
    derived = {name: item for name, item in wanted.items() if name not in coefficients}
    sources = list(dict.fromkeys(item.field for item in derived.values()))
    sampled = fields.in_cells(sources, grid.point_cells, grid.points[:, : space.dimension])
    values |= {name: item.of(sampled[item.field]) for name, item in derived.items()}

    def joined(array: Any) -> Any:
        return np.concatenate(comm.allgather(array))

    mine = _records(grid, comm.exscan(len(grid.points)) or 0)
    cell_data = {name: joined(array) for name, array in grid.cell_data.items()}
    order = np.argsort(cell_data["cell"], kind="stable")
    records = Ragged.from_counts(joined(mine.counts), joined(mine.values)).take(order)
    result = pyvista.UnstructuredGrid(with_lengths(records), joined(grid.kinds)[order], joined(grid.points))
    result.cell_data.update({name: array[order] for name, array in cell_data.items()})
    result.point_data.update({name: joined(values[name]) for name in wanted})
    result.set_active_scalars("pressure" if "pressure" in wanted else next(iter(wanted)), "point")
    return result


def _records(grid: Grid, first_point: int) -> Ragged:
    """For each part its points, or for a polyhedron its faces."""
    faces = face_stream(Ragged(grid.faces.offsets, grid.faces.values + first_point), grid.face_counts)
    both = Ragged.from_counts(
        np.concatenate([grid.corners.counts, faces.counts]),
        np.concatenate([grid.corners.values + first_point, faces.values]),
    )
    return both.take(np.arange(len(faces)) + len(faces) * (grid.face_counts > 0))
