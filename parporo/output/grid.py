"""A rank's cells as one VTK grid in which no two cells share a point, and the fields on it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats, Integers, Ragged
from parporo.mesh.active import place_in_whole
from parporo.output.shapes import blocks_of
from parporo.results.fields import Fields
from parporo.spaces.points import by_batch, modes_at
from parporo.spaces.space import Space

Arrays = dict[str, NDArray[Any]]

# The unknowns keep all their digits. What is derived from them takes most of the room, and needs fewer.
_DOUBLE = ("displacement", "pressure")
# ParaView's order for a symmetric tensor: xx, yy, zz, xy, yz, xz.
_SYMMETRIC = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]


class Grid:
    """Nothing here communicates.

    points: (points, 3); kinds: (parts,), VTK's cell types; corners: the points of each part.
    faces: the points of the polyhedra's faces; face_counts: (parts,), 0 for the other kinds.
    point_cells, part_cells: the mesh cell that each lies in. Those of one cell follow each other.
    cell_data: arrays of (parts,).
    """

    def __init__(self, space: Space, subdivisions: int) -> None:
        self._space, self._blocks = space, list(blocks_of(space.mesh, subdivisions))
        blocks = self._blocks
        self._starts = np.cumsum([0, *(block.points[..., 0].size for block in blocks)])
        self.points = np.zeros((self._starts[-1], 3))
        corners, faces, face_sizes, face_counts = [], [], [], []
        for block, start in zip(blocks, self._starts, strict=False):
            count, width, dimension = block.points.shape
            self.points[start : start + count * width, :dimension] = block.points.reshape(-1, dimension)
            firsts = start + width * np.arange(count)
            corners.append(firsts[:, None, None] + block.parts)
            if block.faces is None or block.face_counts is None:
                face_counts.append(np.zeros(count * len(block.parts), dtype=int))
            else:
                faces.append(np.repeat(firsts, block.face_counts)[block.faces.rows] + block.faces.values)
                face_sizes.append(block.faces.counts)
                face_counts.append(block.face_counts)
        widths = _joined(np.full(table.shape[:2], table.shape[2]) for table in corners)
        self.corners = Ragged.from_counts(widths, _joined(corners))
        self.faces = Ragged.from_counts(_joined(face_sizes), _joined(faces))
        self.face_counts = _joined(face_counts)
        self.kinds = _joined(np.full((len(b.cells), len(b.parts)), b.kind) for b in blocks).astype(np.uint8)
        self.point_cells = _joined(np.repeat(block.cells, block.points.shape[1]) for block in blocks)
        self.part_cells = _joined(np.repeat(block.cells, len(block.parts)) for block in blocks)
        whole, whole_cells, _ = place_in_whole(space.mesh)
        self.cell_data: Arrays = {
            "cell": whole.cells.ids[whole_cells[self.part_cells]],
            "material": space.materials[self.part_cells].astype(np.int32),
        }

    def values(self, coefficients: dict[str, Floats]) -> Arrays:
        """Each field at the points: (points,), or (points, 3 or 6)."""
        values = {
            name: np.empty((len(self.points), array.shape[1]), np.float64 if name in _DOUBLE else np.float32)
            for name, array in coefficients.items()
        }
        for block, start in zip(self._blocks, self._starts, strict=False):
            count, width, _ = block.points.shape
            for number, places, rows in by_batch(self._space, block.cells):
                modes = modes_at(self._space.batches[number], rows, block.points[places].swapaxes(1, 2))
                modes, cells = np.ascontiguousarray(modes.swapaxes(1, 2)), block.cells[places]
                for name, array in coefficients.items():
                    by_shape = values[name][start : start + count * width].reshape(count, width, -1)
                    by_shape[places] = modes[..., : array.shape[2]] @ array[cells].swapaxes(1, 2)
        return {name: array[:, 0] if array.shape[1] == 1 else array for name, array in values.items()}


def with_lengths(rows: Ragged) -> Integers:
    """Each row after its length."""
    return np.insert(rows.values, rows.offsets[:-1], rows.counts)


def face_stream(faces: Ragged, counts: Integers) -> Ragged:
    """For each polyhedron its face count, then each face's size and points. Other parts' rows are empty."""
    firsts, polyhedra = np.concatenate([[0], np.cumsum(counts)]), counts > 0
    bounds = faces.offsets[firsts] + firsts
    stream = np.insert(with_lengths(faces), bounds[:-1][polyhedra], counts[polyhedra])
    return Ragged.from_counts(np.diff(bounds) + polyhedra, stream)


def coefficients_of(fields: Fields) -> dict[str, Floats]:
    """Every field as (cells, 1, 3 or 6 components, modes). Collective."""
    result = {}
    for name in fields.names:
        array = fields.polynomials(name)
        if array.ndim == 4:
            result[name] = array[:, *_SYMMETRIC]
        elif array.ndim == 3:
            result[name] = np.pad(array, ((0, 0), (0, 3 - array.shape[1]), (0, 0)))
        else:
            result[name] = array[:, None]
    return result


def _joined(arrays: Iterable[Integers]) -> Integers:
    return np.concatenate([np.zeros(0, dtype=np.int64), *(array.ravel() for array in arrays)])
