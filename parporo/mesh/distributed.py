"""A rank's part of a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

from parporo.mesh.geometry import Geometry, measure
from parporo.mesh.mesh import FaceMesh
from parporo.parallel.numbering import Numbering


@dataclass
class DistributedMesh:
    """The cells a rank owns, with their faces and points, and one layer of ghost cells.

    A ghost cell is the neighbour across a face, known by its numbers alone: `local.cell_count` is
    `cells.owned`. Each face and point has one owner, which owns a cell that touches it. A face's
    points and two cells come in the same order on every rank and for every partition, and every
    rank has every group name and cell array, be it empty.
    """

    comm: MPI.Intracomm
    local: FaceMesh
    cells: Numbering
    faces: Numbering
    points: Numbering

    @property
    def dimension(self) -> int:
        return self.local.dimension

    @cached_property
    def geometry(self) -> Geometry:
        return measure(self.local)
