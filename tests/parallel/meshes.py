"""Small meshes, and views of a distributed one that do not depend on its partition."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Ragged
from parporo.mesh.generate import generate
from parporo.mesh.mesh import OUTSIDE, FaceMesh

SIZE = [2.0, 3.0, 0.5]
SHAPES = ["cartesian", "simplex", "voronoi"]


def serial(shape, cells, size=None, **options):
    return generate(MPI.COMM_SELF, shape, cells, size or SIZE[: len(cells)], **options).local


def fused(mesh, labels):
    """The cells with one label become one cell, and those labelled OUTSIDE go."""
    cells = np.append(labels, OUTSIDE)[mesh.face_cells]
    kept = np.flatnonzero(cells[:, 0] != cells[:, 1])
    faces, cells = mesh.faces.take(kept), cells[kept]
    flip = cells[:, 0] == OUTSIDE
    cells[flip] = cells[flip, ::-1]
    places = np.arange(len(faces.values))
    mirrored = (faces.offsets[:-1] + faces.offsets[1:] - 1)[faces.rows] - places
    faces = Ragged(faces.offsets, faces.values[np.where(flip[faces.rows], mirrored, places)])
    return FaceMesh(mesh.points, faces, cells, int(np.max(labels)) + 1)


def decorated(mesh):
    """With overlapping and empty groups, cell data of several kinds, notes and awkward names."""
    cells = np.arange(mesh.cell_count)
    return replace(
        mesh,
        regions={"Grès/2": cells[::2], "first": cells[:1], "none": cells[:0]},
        boundaries={**mesh.boundaries, "thirds": np.arange(0, mesh.face_count, 3)},
        cell_data={
            "k/x": cells / 4,
            "facies": (cells % 3).astype(np.int32),
            "tensor": cells[:, None, None] * np.eye(2),
        },
        notes=["Turned 2 cells over."],
    )


def _content(mesh, cell_ids, face_ids, point_ids):
    cells = np.append(cell_ids, OUTSIDE)[mesh.face_cells].tolist()
    corners = np.split(point_ids[mesh.faces.values], mesh.faces.offsets[1:])
    items = [(("point", i), point) for i, point in zip(point_ids.tolist(), mesh.points.tolist())]
    for face, i in enumerate(face_ids.tolist()):
        groups = [name for name, members in mesh.boundaries.items() if face in members]
        items.append((("face", i), (corners[face].tolist(), cells[face], groups)))
    for cell, i in enumerate(cell_ids[: mesh.cell_count].tolist()):
        groups = [name for name, members in mesh.regions.items() if cell in members]
        items.append((("cell", i), (groups, [values[cell].tolist() for values in mesh.cell_data.values()])))
    layout = [(name, values.dtype.str, values.shape[1:]) for name, values in mesh.cell_data.items()]
    return [*items, ("names", (list(mesh.regions), list(mesh.boundaries), layout, mesh.notes))]


def whole_content(mesh):
    return dict(_content(mesh, *map(np.arange, (mesh.cell_count, mesh.face_count, len(mesh.points)))))


def content(mesh):
    """Everything in a distributed mesh by global id, once its contract is checked."""
    local, comm = mesh.local, mesh.comm
    for numbering in (mesh.cells, mesh.faces, mesh.points):
        ids = np.concatenate(comm.allgather(numbering.ids[: numbering.owned]))
        assert sorted(ids) == list(range(numbering.total))
        assert np.array_equal(ids[numbering.indices], numbering.ids)
        assert len(set(numbering.ids)) == numbering.count
    assert (local.cell_count, local.face_count) == (mesh.cells.owned, mesh.faces.count)
    assert set(local.cell_sides.values // 2) == set(range(mesh.faces.count))
    assert set(local.faces.values) == set(range(mesh.points.count))
    assert set(local.face_cells.ravel()) - {OUTSIDE} == set(range(mesh.cells.count))
    assert all(np.all(np.diff(group) > 0) for group in [*local.regions.values(), *local.boundaries.values()])

    merged = {}
    for items in comm.allgather(_content(local, mesh.cells.ids, mesh.faces.ids, mesh.points.ids)):
        for key, value in items:
            assert merged.setdefault(key, value) == value
    return merged
