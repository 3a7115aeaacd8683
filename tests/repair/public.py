"""The public meshes in the folder that $PARPORO_MESHES names, and what its manifest says of them."""

import csv
import os
from pathlib import Path

import numpy as np

from parporo.mesh.formats import read_raw
from parporo.mesh.geometry import measure
from parporo.mesh.raw import SIDES

FOLDER = Path(os.environ.get("PARPORO_MESHES", "no folder"))
FAMILIES = {
    "FVCA5 triangles": [f"typ2/mesh1_{n}.typ2" for n in (1, 2, 3)],
    "FVCA5 hanging nodes": [f"typ2/mesh3_{n}.typ2" for n in (1, 2, 3)],
    "FVCA5 Kershaw": [f"typ2/mesh4_1_{n}.typ2" for n in (1, 2, 3)],
    "FVCA5 hexagons": [f"typ2/hexa1_{n}.typ2" for n in (1, 2, 3)],
    "RF Voronoi": [f"rf/Voro-small-0/voro-{n}.ele" for n in (4, 6, 8)],
    "RF prisms": [f"rf/Prysmatic-Cells-1/gdual_{n}x{n}x{n}.ele" for n in (5, 10, 15)],
}


def manifest():
    """The rows of the 2D and 3D meshes; none without the folder."""
    if not (FOLDER / "MANIFEST.tsv").exists():
        return []
    with (FOLDER / "MANIFEST.tsv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file, delimiter="\t") if row["dimension"] in ("2", "3")]


def discrepancies(row, mesh):
    """What differs from the manifest. That counts cells one by one, overlaps and inner faces included."""
    geometry = measure(mesh)
    volume, surface = geometry.cell_measures.sum(), geometry.face_measures[mesh.boundary_faces].sum()
    listed_volume, listed_surface = (
        float(row["total_measure"]),
        float(row["facets_with_one_cell"].split()[-1]),
    )
    checks = {"cell count": mesh.cell_count == int(row["cell_count"])}
    if any(note.startswith("Glued") for note in mesh.notes):
        checks["measure"] = abs(volume / listed_volume - 1) < 1e-5
        checks["boundary"] = surface < listed_surface and not hidden_faces(FOLDER / row["file"], mesh)
    else:
        checks["measure"] = abs(volume / listed_volume - 1) < 1e-10
        checks["boundary"] = abs(surface / listed_surface - 1) < 1e-7
    return [name for name, passed in checks.items() if not passed]


def hidden_faces(path, mesh):
    """How many boundary faces have one of the file's cells just outside them, by solid angles."""
    raw, geometry, faces = read_raw(path), measure(mesh), mesh.boundary_faces
    steps = 0.02 * np.sqrt(geometry.face_measures[faces])[:, None] * geometry.face_normals[faces]
    places, hidden = geometry.face_centres[faces] + steps, 0
    for block in (block for block in raw.blocks if block.dimension == 3):
        corners = raw.points[block.nodes].astype(float)
        low, high = corners.min(axis=1), corners.max(axis=1)
        pairs = [
            (i, j) for i, at in enumerate(places) for j in np.flatnonzero(((low < at) & (at < high)).all(1))
        ]
        near, cells = np.array(pairs, dtype=int).reshape(-1, 2).T
        angles = np.zeros(len(near))
        for side in SIDES[block.shape]:
            arms = corners[cells][:, side] - places[near, None]
            fans = (arms.mean(axis=1, keepdims=True), arms, np.roll(arms, -1, axis=1))
            a, b, c = (part / np.linalg.norm(part, axis=2, keepdims=True) for part in fans)
            angles += 2 * np.arctan2((a * np.cross(b, c)).sum(2), 1 + (a * b + b * c + c * a).sum(2)).sum(1)
        hidden += np.count_nonzero(np.abs(angles) > 2 * np.pi)
    return hidden
