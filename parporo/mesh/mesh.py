"""The face-based description of a polygonal or polyhedral mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from parporo.arrays import Floats, Integers, Ragged

OUTSIDE = -1
AnyMesh = TypeVar("AnyMesh", bound="FaceMesh")


@dataclass
class FaceMesh:
    """Closed cells bounded by planar faces. Neither cells nor faces need be convex.

    points: (points, dimension), in metres.
    faces: the points of each face, in order. Its normal follows the right-hand rule in 3D and is
        the edge turned clockwise in 2D, and points out of `face_cells[:, 0]`.
    face_cells: (faces, 2). The second cell is `OUTSIDE` on the boundary. In a rank's part of a
        mesh, either cell may be a ghost: a number from `cell_count` up.
    regions, boundaries: sorted cell and face numbers by name. Groups may overlap, and a face
        group may hold interior faces. `all` is implied and not stored.
    cell_data: arrays of shape (cell_count, ...).
    notes: what was repaired, a sentence each.
    """

    points: Floats
    faces: Ragged
    face_cells: Integers
    cell_count: int
    regions: dict[str, Integers] = field(default_factory=dict)
    boundaries: dict[str, Integers] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def face_count(self) -> int:
        return len(self.faces)

    @cached_property
    def cell_sides(self) -> Ragged:
        """For each cell, `2 * face + side` of its faces in rising order; side 0 sees the normal outward."""
        cells = self.face_cells.ravel()
        sides = np.flatnonzero((cells >= 0) & (cells < self.cell_count))
        return Ragged.grouped(cells[sides], sides, self.cell_count)

    @cached_property
    def boundary_faces(self) -> Integers:
        return np.flatnonzero(self.face_cells[:, 1] == OUTSIDE)

    @cached_property
    def boundary_cells(self) -> Integers:
        """The cell behind each of `boundary_faces`."""
        return self.face_cells[self.boundary_faces, 0]

    def cells_beside(self, faces: Integers) -> Integers:
        """For each face, the first of its cells that is no ghost."""
        first, second = self.face_cells[faces].T
        return np.where(first < self.cell_count, first, second)
