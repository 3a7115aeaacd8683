"""The regions and boundaries of a mesh with a burden."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.mesh.geometry import Geometry, measure
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.repair.groups import box_sides
from parporo.mesh.repair.loops import edges_of

RESERVOIR, REGIONS = "reservoir", ("overburden", "underburden", "sideburden")


def name_groups(mesh: FaceMesh, reservoir: FaceMesh, origins: Integers) -> None:
    """Give `mesh` its groups. `origins` has the reservoir's face that each of its faces is part of, or -1."""
    count, geometry = reservoir.cell_count, measure(mesh)
    kinds = _kinds(geometry.cell_centres[count:], reservoir)
    regions = {RESERVOIR: np.arange(count)}
    regions |= {name: count + np.flatnonzero(kinds == kind) for kind, name in enumerate(REGIONS)}
    mesh.regions = {}
    for name, cells in reservoir.regions.items():
        if name in regions and not np.array_equal(cells, regions[name]):
            mesh.notes.append(f"Renamed the mesh's own region '{name}' to '{name}_in_file'.")
            name += "_in_file"
        mesh.regions[name] = cells
    mesh.regions |= regions

    sides = box_sides(mesh)
    mesh.boundaries = sides | {
        f"{RESERVOIR}_{name}" if name in sides else name: np.flatnonzero(np.isin(origins, faces))
        for name, faces in reservoir.boundaries.items()
    }
    if cracks := np.setdiff1d(mesh.boundary_faces, np.concatenate(list(sides.values()))).size:
        mesh.notes.append(f"The burden left a crack of no width open, between {cracks} faces.")


def _kinds(centres: Floats, reservoir: FaceMesh) -> Integers:
    """The place in `REGIONS` of each point."""
    heights, levels = centres[:, -1], reservoir.points[:, -1]
    above, below = heights > levels.max(), heights < levels.min()
    between = np.flatnonzero(~above & ~below)
    rows, rises = _over_faces(centres[between], reservoir, measure(reservoir))
    above[between[rows[rises > 0]]] = below[between[rows[rises < 0]]] = True
    return np.where(above == below, 2, below)


def _over_faces(centres: Floats, mesh: FaceMesh, geometry: Geometry) -> tuple[Integers, Floats]:
    """Each point with an outer face straight above or below it, and how far it is above that face."""
    from scipy.spatial import KDTree

    faces = mesh.boundary_faces[np.abs(geometry.face_normals[mesh.boundary_faces, -1]) > 1e-6]
    loops, middles = mesh.faces.take(faces), geometry.face_centres[faces]
    arms = np.linalg.norm((mesh.points[loops.values] - middles[loops.rows])[:, :-1], axis=1)
    radii = (1 + 1e-9) * np.maximum.reduceat(arms, loops.offsets[:-1])
    found = KDTree(centres[:, :-1]).query_ball_point(middles[:, :-1], radii)
    faces, rows = np.repeat(faces, list(map(len, found))), np.concatenate(found).astype(np.int64)
    if mesh.dimension == 3:
        loops = mesh.faces.take(faces)
        start, end = (mesh.points[ends] - centres[rows[loops.rows]] for ends in edges_of(loops))
        turns = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
        crossing = ((start[:, 1] > 0) != (end[:, 1] > 0)) & (turns * (end - start)[:, 1] > 0)
        inside = np.bincount(loops.rows, crossing, len(faces)) % 2 == 1
        faces, rows = faces[inside], rows[inside]
    normals = geometry.face_normals[faces]
    return rows, np.einsum("ij,ij->i", centres[rows] - geometry.face_centres[faces], normals) / normals[:, -1]
