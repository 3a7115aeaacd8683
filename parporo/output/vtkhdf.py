"""Fields in one VTKHDF file: a single partition, whose mesh is stored once for each set of present cells.

Rows stand in the order of the cells' global ids, so a run on any number of ranks can append to the file.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Integers
from parporo.files import set_aside, writing
from parporo.mesh.distributed import DistributedMesh
from parporo.model.state import State
from parporo.output import hdf5
from parporo.output.grid import Arrays, Grid
from parporo.output.names import distinct
from parporo.parallel.collective import collective, on_root
from parporo.parallel.exchange import Slices

FILE = "fields.vtkhdf"
# Where a time's mesh begins, each with the count that it sums over the meshes before that one.
_MESH_OFFSETS = {"PointOffsets": "Points", "CellOffsets": "Cells", "ConnectivityIdOffsets": "ConnectivityIds"}
_FACE_OFFSETS = {
    "FaceConnectivityOffsets": "FaceConnectivityIds",
    "FaceOffsetsOffsets": "Faces",
    "PolyhedronToFaceIdOffsets": "PolyhedronToFaceIds",
}


def rewind(directory: Path, last_step: int, say: Callable[[str], None]) -> int:
    """Forget the fields after a step, and return the last step left, or -1. On one rank."""
    path = directory / FILE
    if not path.exists():
        return -1
    with writing(path):
        hdf5.recover(path)
        try:
            with hdf5.reading(path) as root:
                steps = root["parporo/steps"][: root["VTKHDF/Steps"].attrs["NSteps"]]
        except (OSError, KeyError, RuntimeError, ValueError):
            say(f"warning: {path} is damaged, and is kept as {set_aside(path).name}; a new one begins")
            return -1
        kept = steps[steps <= last_step]
        if not len(kept):
            path.unlink()
        elif len(kept) < len(steps):
            with hdf5.editing(path) as root:
                _set_count(root, len(kept))
    return int(kept.max(initial=-1))


class _Ordering:
    """Numbers items that belong to cells by the cells' ids, and brings them into slices. Collective."""

    def __init__(self, mesh: DistributedMesh, by_cell: Slices, cells: Integers) -> None:
        """`cells` has the owned cell of each item; those of one cell follow each other."""
        self._comm = comm = mesh.comm
        counts = by_cell.to_slice(np.bincount(cells, minlength=mesh.cells.owned))
        count = int(counts.sum())
        starts = by_cell.from_slice(comm.scan(count) - count + np.cumsum(counts) - counts)
        places = np.arange(len(cells))
        firsts = np.maximum.accumulate(np.where(np.diff(cells, prepend=-1) != 0, places, 0))
        self.numbers, self.total = starts[cells] + places - firsts, comm.allreduce(count)
        self._slices = Slices(comm, self.numbers, self.total)

    def __call__(self, rows: NDArray[Any]) -> tuple[int, NDArray[Any]]:
        """This rank's first row and rows."""
        return self._slices.start, self._slices.to_slice(rows)

    def offsets(self, counts: Integers) -> tuple[int, Integers]:
        """The same of the `total + 1` running sums."""
        first, counts = self(counts)
        count = int(counts.sum())
        ends = self._comm.scan(count) - count + np.cumsum(counts)
        return (0, np.concatenate([[0], ends])) if self._comm.rank == 0 else (first + 1, ends)


class VtkhdfSeries:
    """Goes on from the file that is there, if it has the same grid and fields. All is collective.

    staged: whether the file's grid may be that of other cells. This one is then added to it.
    """

    def __init__(
        self,
        mesh: DistributedMesh,
        directory: Path,
        grid: Grid,
        say: Callable[[str], None],
        staged: bool = False,
    ) -> None:
        self._mesh, self._comm, self._grid = mesh, mesh.comm, grid
        self._path, self._say, self._staged = directory / FILE, say, staged
        self._by_cell = Slices(mesh.comm, mesh.cells.ids[: mesh.cells.owned], mesh.cells.total)
        self._points = _Ordering(mesh, self._by_cell, grid.point_cells)
        self._begun = False

    def write(self, state: State, values: Arrays) -> None:
        """The file counts a time only once all its rows are on the disk.

        It empties `values`, so that each array is freed as soon as its reordered copy is made.
        """
        comm, path, rows = self._comm, self._path, self._points.total
        # VTK takes neither of these signs in an array's name.
        names = dict(zip(values, distinct(values, "[/.]")))
        values = {f"VTKHDF/PointData/{plain}": values.pop(name) for name, plain in names.items()}
        if not self._begun:
            contents = json.dumps([rows, sorted(values)]).encode()
            continues, has_grid, polyhedra = on_root(comm, lambda: self._inspect(contents))
            if not continues:
                self._create(values, contents)
            elif not has_grid:
                self._add_mesh(polyhedra)
            self._begun = True
        layouts, count, start = {}, 0, 0
        with collective(comm), writing(path):
            if comm.rank == 0:
                with hdf5.editing(path, hdf5.is_parallel(comm)) as root:
                    count = int(root["VTKHDF/Steps"].attrs["NSteps"])
                    start = int(
                        root["VTKHDF/NumberOfPoints"][()][root["VTKHDF/Steps/PartOffsets"][:count]].sum()
                    )
                    for name in values:
                        root[name].resize(max(len(root[name]), start + rows), axis=0)
                        layouts[name] = hdf5.layout_of(root[name], start)
        start = comm.bcast(start)
        slices = {name: self._points(values.pop(name)) for name in list(values)}
        slices = {name: (start + first, part) for name, (first, part) in slices.items()}
        hdf5.write_rows(comm, path, layouts, slices)
        with collective(comm), writing(path):
            if comm.rank == 0:
                with hdf5.editing(path) as root:
                    _set_count(root, count + 1)
                    root["parporo/steps"][count], root["VTKHDF/Steps/Values"][count] = state.step, state.time
                    for offsets in root["VTKHDF/Steps/PointDataOffsets"].values():
                        offsets[count] = start
                    _point_at_last_mesh(root["VTKHDF"], count)

    def sync(self) -> None:
        """Every time is on the disk already."""

    def _inspect(self, contents: bytes) -> tuple[bool, bool, bool]:
        """Whether there is a file to go on with, whether it has this grid, and whether it has polyhedra."""
        path = self._path
        with writing(path):
            if not path.exists():
                return False, False, False
            with hdf5.reading(path) as root:
                theirs, ours = json.loads(root["parporo"].attrs["contents"]), json.loads(contents)
                staged = self._staged or len(root["VTKHDF/NumberOfPoints"]) > 1
                if theirs == ours or (staged and theirs[1] == ours[1]):
                    return True, not staged, "NumberOfFaces" in root["VTKHDF"]
            self._say(f"the fields or subdivisions have changed; the times so far are in {set_aside(path)}")
        return False, False, False

    def _create(self, values: Arrays, contents: bytes) -> None:
        slices, counts = self._mesh_slices()

        def describe(root: Any) -> None:
            for name, array in values.items():
                hdf5.allocate(root, name, self._points.total, array, growing=True)
            _describe(root, counts, contents)

        hdf5.create(self._comm, self._path, slices, describe, self._staged)

    def _add_mesh(self, polyhedra: bool) -> None:
        """After those in the file. No time refers to it until its rows are on the disk."""
        comm, path, (slices, counts) = self._comm, self._path, self._mesh_slices(polyhedra)
        totals = comm.allreduce(np.array([len(rows) for _, rows in slices.values()])).tolist()
        layouts, starts = {}, {}
        with collective(comm), writing(path):
            if comm.rank == 0:
                with hdf5.editing(path, hdf5.is_parallel(comm)) as root:
                    if "Faces" in counts and not polyhedra:
                        _allow_polyhedra(root)
                    for name, total in zip(slices, totals, strict=True):
                        starts[name] = len(root[name])
                        layouts[name] = hdf5.lengthen(root, name, total)
                    for name, count in counts.items():
                        before = root["VTKHDF"].pop(f"NumberOf{name}")[()]
                        root[f"VTKHDF/NumberOf{name}"] = [*before, count]
        starts = comm.bcast(starts)
        slices = {name: (starts[name] + first, rows) for name, (first, rows) in slices.items()}
        hdf5.write_rows(comm, path, layouts, slices)

    def _mesh_slices(
        self, polyhedra: bool = False
    ) -> tuple[dict[str, tuple[int, NDArray[Any]]], dict[str, int]]:
        """This rank's rows of the grid, and VTKHDF's counts. `polyhedra` asks for their arrays anyway."""
        grid, points, ordering = self._grid, self._points, partial(_Ordering, self._mesh, self._by_cell)
        parts, corners = ordering(grid.part_cells), ordering(grid.part_cells[grid.corners.rows])
        slices = {
            "Points": points(grid.points),
            "Types": parts(grid.kinds),
            "Connectivity": corners(points.numbers[grid.corners.values]),
            "Offsets": parts.offsets(grid.corners.counts),
            **{f"CellData/{name}": parts(array) for name, array in grid.cell_data.items()},
        }
        counts = {"Points": points.total, "Cells": parts.total, "ConnectivityIds": corners.total}
        if polyhedra or self._comm.allreduce(len(grid.faces)):
            face_cells = np.repeat(grid.part_cells, grid.face_counts)
            faces, face_corners = ordering(face_cells), ordering(face_cells[grid.faces.rows])
            slices |= {
                "FaceConnectivity": face_corners(points.numbers[grid.faces.values]),
                "FaceOffsets": faces.offsets(grid.faces.counts),
                "PolyhedronToFaces": faces(faces.numbers),
                "PolyhedronOffsets": parts.offsets(grid.face_counts),
            }
            counts |= {"Faces": faces.total, "PolyhedronToFaceIds": faces.total}
            counts["FaceConnectivityIds"] = face_corners.total
        return {f"VTKHDF/{name}": rows for name, rows in slices.items()}, counts


def _describe(root: Any, counts: dict[str, int], contents: bytes) -> None:
    """All but the grid's own rows, for a file with no times yet."""
    group, polyhedra = root["VTKHDF"], "Faces" in counts
    group.attrs["Version"], group.attrs["Type"] = (2, 5 if polyhedra else 0), np.bytes_("UnstructuredGrid")
    for name, count in counts.items():
        group[f"NumberOf{name}"] = [count]
    add_list = partial(_add_list, root)
    add_list("parporo/steps")
    add_list("VTKHDF/Steps/Values", np.float64)
    add_list("VTKHDF/Steps/NumberOfParts", fill=1)
    by_field = [f"{kind}Offsets/{name}" for kind in ("PointData", "CellData") for name in group[kind]]
    for name in ("PartOffsets", *_MESH_OFFSETS, *(_FACE_OFFSETS if polyhedra else ()), *by_field):
        add_list(f"VTKHDF/Steps/{name}")
    group["Steps"].attrs["NSteps"] = 0
    root["parporo"].attrs["contents"] = np.bytes_(contents)


def _add_list(root: Any, name: str, kind: type = np.int64, fill: int = 0, length: int = 0) -> None:
    root.create_dataset(name, (length,), kind, chunks=(256,), maxshape=(None,), fillvalue=fill)


def _allow_polyhedra(root: Any) -> None:
    """Give the meshes so far the arrays of having none."""
    group = root["VTKHDF"]
    group.attrs["Version"], meshes = (2, 5), len(group["NumberOfPoints"])
    lengths = {f"NumberOf{name}": meshes for name in _FACE_OFFSETS.values()}
    lengths |= {"FaceConnectivity": 0, "FaceOffsets": meshes, "PolyhedronToFaces": 0}
    for name, length in (lengths | {"PolyhedronOffsets": len(group["Offsets"])}).items():
        group[name] = np.zeros(length, dtype=np.int64)
    for name in _FACE_OFFSETS:
        _add_list(root, f"VTKHDF/Steps/{name}", length=len(group["Steps/Values"]))


def _point_at_last_mesh(group: Any, time: int) -> None:
    """The offsets are zero until they are set, which is right for the first mesh."""
    if not (last := len(group["NumberOfPoints"]) - 1):
        return
    group["Steps/PartOffsets"][time] = last
    of_cell_data = {f"CellDataOffsets/{name}": "Cells" for name in group["CellData"]}
    for name, counted in (_MESH_OFFSETS | _FACE_OFFSETS | of_cell_data).items():
        if name in group["Steps"]:
            group["Steps"][name][time] = group[f"NumberOf{counted}"][:last].sum()


def _set_count(root: Any, count: int) -> None:
    steps = root["VTKHDF/Steps"]
    steps.attrs.modify("NSteps", count)
    root["parporo/steps"].resize((count,))
    steps.visititems(lambda _, item: item.resize((count,)) if hasattr(item, "resize") else None)
