"""How far a mesh may be refined."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import mode_count
from parporo.geometry.faces import canonical_faces
from parporo.mesh.distributed import DistributedMesh
from parporo.problem.problem import Problem, Well
from parporo.refinement.lineage import DEPTH, column
from parporo.spaces.faces import MOST_UNKNOWNS, join_faces
from parporo.spaces.inner_faces import place_faults

# A cell stays a million times as large as the round-off of its coordinates, which tolerances rely on.
MOST_DEPTH, SMALLEST_CELL = 24, 1e6 * np.finfo(float).eps
# A bore's resistance needs cells that are wider than it: so many radii, up to so many of their sizes away.
BORE_RADII, BORE_REACH = 8.0, 2.0


def room(problem: Problem, mesh: DistributedMesh) -> Integers:
    """(owned cells,), how often each may still be halved."""
    geometry, sides = mesh.geometry, mesh.local.cell_sides
    centres, sizes = geometry.cell_centres, geometry.cell_measures ** (1 / mesh.dimension)
    smallest = SMALLEST_CELL * np.maximum(abs(centres).max(axis=1), sizes)
    if bores := [well for well in problem.wells if well.radius]:
        reaches = np.zeros(len(sizes))
        arms = geometry.face_centres[sides.values // 2] - centres[sides.rows]
        np.maximum.at(reaches, sides.rows, 2 * BORE_REACH * np.linalg.norm(arms, axis=1))
        for well in bores:
            width = BORE_RADII * (well.radius or 0.0) * max(np.exp(-well.skin), 1.0)
            smallest = np.maximum(smallest, width * (_distances(well, centres) < reaches))
    return np.minimum(np.log2(sizes / smallest).astype(np.int64), MOST_DEPTH - column(mesh, DEPTH)).clip(0)


def _distances(well: Well, points: Floats) -> Floats:
    path = np.array(well.path)
    result = np.linalg.norm(points - path[0], axis=1)
    for start, end in pairwise(path):
        step = end - start
        along = ((points - start) @ step / (step @ step or 1.0)).clip(0, 1)
        result = np.minimum(result, np.linalg.norm(points - start - along[:, None] * step, axis=1))
    return result


def most_unknowns(problem: Problem, mesh: DistributedMesh) -> int:
    """Those with all cells present, without building the equations. Exact if faces are planar. Collective."""
    dimension, degree = mesh.dimension, problem.discretization.degree
    none = np.zeros(0, dtype=np.int64)
    cut = np.concatenate(
        [none, *(faces for fault, faces in place_faults(mesh, problem.faults) if fault.slips)]
    )
    faces, modes = mesh.faces.total, float(mode_count(dimension - 1, degree))
    if dimension == 3 and problem.discretization.warped_faces == "whole":
        loops = canonical_faces(mesh.local)[0]
        if join_faces(mesh, degree, loops, [], none):
            # Conditions and faults may keep the facets of a face apart, or so many that none are joined.
            whole = join_faces(mesh, degree, loops, [], np.union1d(mesh.local.boundary_faces, cut))
            faces, modes = (whole.numbering.total, whole.modes) if whole else (faces, modes * MOST_UNKNOWNS)
    faces += mesh.comm.allreduce(np.count_nonzero(cut < mesh.faces.owned))
    return int(mesh.cells.total * (dimension + 1) * mode_count(dimension, degree) + faces * dimension * modes)
