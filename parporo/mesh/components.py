"""The separate bodies that a mesh is made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parporo.arrays import Booleans, Floats, Integers, lowest_connected
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE


@dataclass(frozen=True)
class Bodies:
    """A division of the cells into `count` bodies. `labels` is (owned cells,). Its methods are collective.

    rest: whether the last is no real body, but all the cells that belong to none.
    """

    comm: MPI.Intracomm
    labels: Integers
    count: int
    rest: bool = False

    def sum(self, values: ArrayLike, cells: Integers | slice = slice(None)) -> Floats:
        """(bodies,), from a value for each of some cells."""
        sums = np.bincount(self.labels[cells], values, self.count).astype(float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def least(self, values: Floats, cells: Integers | slice = slice(None)) -> Booleans:
        """Which of those values are the least of their bodies."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.labels[cells], values)
        self.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return np.asarray(values == least[self.labels[cells]])

    @property
    def real(self) -> Booleans:
        """(bodies,), false for the `rest`."""
        return np.arange(self.count) < self.count - self.rest


def bodies_of(mesh: DistributedMesh, joining: Booleans, counted: Booleans) -> Bodies:
    """The bodies that some local faces make of some owned cells; they must join no others. Collective."""
    labels, count = _groups(mesh, joining, counted)
    rest = bool(mesh.comm.allreduce(not counted.all()))
    return Bodies(mesh.comm, np.where(counted, labels, count), count + rest, rest)


def connected_components(mesh: DistributedMesh) -> tuple[Integers, int]:
    """The body of each owned cell, and how many there are. Collective.

    Cells are joined by faces, not by edges or points. Bodies are numbered by their lowest cell id.
    """
    return _groups(mesh, np.ones(mesh.faces.count, dtype=bool), np.ones(mesh.cells.owned, dtype=bool))


def linked_groups(mesh: DistributedMesh, joining: Booleans) -> tuple[Integers, int]:
    """The same if only some local faces join, and with -1 for the cells that none does. Collective."""
    joining = joining & (mesh.local.face_cells[:, 1] != OUTSIDE)
    joined = np.bincount(mesh.local.face_cells[joining].ravel(), minlength=mesh.cells.count) > 0
    return _groups(mesh, joining, joined[: mesh.cells.owned])


def _groups(mesh: DistributedMesh, joining: Booleans, counted: Booleans) -> tuple[Integers, int]:
    cells, comm = mesh.cells, mesh.comm
    pairs = mesh.local.face_cells[joining & (mesh.local.face_cells[:, 1] != OUTSIDE)]
    cut = (pairs >= cells.owned).any(axis=1)
    roots = lowest_connected(cells.count, *pairs[~cut].T)
    names = cells.ids.copy()
    np.minimum.at(names, roots, cells.ids)
    names = names[roots]
    cells.update(names)

    # The root sees only the graph of the ranks' fragments, each named by its lowest cell id.
    fragments, fragment_of = np.unique(names[: cells.owned][counted], return_inverse=True)
    gathered = comm.gather((fragments, np.unique(names[pairs[cut]], axis=0)))
    answers = []
    if gathered is not None:
        known, joints = (np.concatenate(column) for column in zip(*gathered, strict=True))
        known.sort()
        lowest = lowest_connected(len(known), *np.searchsorted(known, joints).T)
        bodies, labels = np.unique(lowest, return_inverse=True)
        answers = [(labels[np.searchsorted(known, asked)], len(bodies)) for asked, _ in gathered]
    labels, count = comm.scatter(answers)
    groups = np.full(cells.owned, -1)
    groups[counted] = labels[fragment_of]
    return groups, count
