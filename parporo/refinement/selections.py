"""Keeping a `where` on the surface that it means, as the faces get smaller.

Such a test often has some slack, as `x < 0.01` has for the side x = 0. On a fine enough mesh the slack would
take in faces of the next side, or faces that cross a fault.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from parporo.arrays import Booleans, Integers
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import OUTSIDE
from parporo.problem.problem import Problem, Selection
from parporo.refinement.lineage import ROOT, column
from parporo.spaces.inner_faces import select_inner_faces
from parporo.spaces.selection import chosen_faces

# Faces whose normals have a larger cosine, of 30 degrees, are on one side of the body, however curved.
SAME_SIDE = 0.866
# Normals are rounded to this, so that there are few different ones.
NORMAL_STEP = 0.1


def on_refined(problem: Problem, given: DistributedMesh, refined: DistributedMesh) -> Problem:
    """The problem of the `given` mesh, for one that was split from it. Collective."""

    @cache
    def kept(selection: Selection, inner: bool) -> Selection:
        if selection.where is None:
            return selection
        # Inner faces that a stage lays bare are tested afresh, as the cells that it digs out are.
        allowed = refined.local.face_cells[:, 1] != OUTSIDE
        allowed[refined.local.boundary_faces] = _on_same_sides(selection, given, refined)
        whole = replace(selection, names=()) if "all" in selection.names else selection
        pieces = _pieces(whole, given, refined) if inner else None
        return replace(selection, allowed=allowed, pieces=pieces)

    conditions = [replace(each, faces=kept(each.faces, each.faces.inner)) for each in problem.conditions]
    faults = [replace(fault, faces=kept(fault.faces, True)) for fault in problem.faults]
    return replace(problem, conditions=tuple(conditions), faults=tuple(faults))


def _on_same_sides(selection: Selection, given: DistributedMesh, refined: DistributedMesh) -> Booleans:
    """Of the refined mesh's boundary faces: those that face as one does that the given mesh has selected."""
    steps = np.unique(
        (given.geometry.face_normals[chosen_faces(given, selection)] / NORMAL_STEP).round(), axis=0
    )
    sides = np.unique(np.concatenate(given.comm.allgather(steps)), axis=0)
    normals = refined.geometry.face_normals[refined.local.boundary_faces]
    found = np.zeros(len(normals), dtype=bool)
    for side in sides:
        found |= normals @ side > SAME_SIDE * np.linalg.norm(side)
    return found


def _pieces(selection: Selection, given: DistributedMesh, refined: DistributedMesh) -> Booleans:
    """Of the refined mesh's local faces: those that are part of an inner face that the given one selects."""
    roots = np.zeros(refined.cells.count, dtype=np.int64)
    roots[: refined.cells.owned] = column(refined, ROOT)
    refined.cells.update(roots)

    def pairs(ids: Integers, face_cells: Integers) -> Integers:
        ends = np.sort(np.append(ids, OUTSIDE)[face_cells], axis=1)
        return ends[:, 0] * given.cells.total + ends[:, 1]

    chosen = pairs(given.cells.ids, given.local.face_cells[select_inner_faces(given, selection)])
    return np.isin(pairs(roots, refined.local.face_cells), np.concatenate(given.comm.allgather(chosen)))
