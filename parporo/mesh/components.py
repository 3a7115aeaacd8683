"""The separate bodies that a mesh is made of."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Integers, lowest_connected
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE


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
