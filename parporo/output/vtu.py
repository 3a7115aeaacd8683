"""Fields as a VTU piece from each rank, a PVTU file for each time, and a PVD index of the times."""

from __future__ import annotations

import base64
import re
import sys
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parporo.arrays import Ragged
from parporo.files import sync, write_whole, writing
from parporo.mesh.raw import SIDES
from parporo.model.state import State
from parporo.output.grid import Arrays, Grid, face_stream
from parporo.output.names import distinct
from parporo.output.ownership import PIECE, PIECES, is_result
from parporo.output.shapes import HEXAHEDRON, POLYHEDRON, TETRAHEDRON
from parporo.parallel.collective import collective

INDEX = "fields.pvd"
_ENTRY = re.compile(rf'<DataSet timestep="[^"]+" part="0" file="{PIECES}/\w+-(\d+)\.p?vtu"/>\n')
_ACTIVE = 'Scalars="pressure" Vectors="displacement"'
_ENCODED_BYTES = 3 * 2**18
_FACES = {TETRAHEDRON: np.array(SIDES["tetrahedron"]), HEXAHEDRON: np.array(SIDES["hexahedron"])}


def rewind(directory: Path, last_step: int, index: str = INDEX, piece: re.Pattern[str] = PIECE) -> int:
    """Forget the fields after a step, and return the last step left, or -1. On one rank."""
    with writing(directory / index):
        entries = read_index(directory / index)
        kept = {step: entry for step, entry in entries.items() if step <= last_step}
        if kept != entries:
            write_index(directory / index, kept)
        for path in (directory / PIECES).glob("*"):
            if (found := piece.fullmatch(path.name)) and int(found[1]) > last_step and is_result(path):
                path.unlink()
    return max(kept, default=-1)


class VtuSeries:
    """Goes on from the index that is there. Building it and `write` are collective."""

    def __init__(self, comm: MPI.Intracomm, directory: Path, grid: Grid) -> None:
        self._comm, self._directory, self._grid = comm, directory, grid
        self._unsynced: list[int] = []
        sizes = np.array(comm.allgather((len(grid.kinds), len(grid.faces))))
        self._filled = np.flatnonzero(sizes[:, 0]).tolist()
        with collective(comm):
            self._cells = _cell_arrays(grid, len(self._filled) > 1 and bool(sizes[:, 1].any()))
        with collective(comm), writing(directory / PIECES):
            if comm.rank == 0:
                (directory / PIECES).mkdir(exist_ok=True)
                self._entries = read_index(directory / INDEX)

    def write(self, state: State, values: Arrays) -> None:
        """The index names a time only once all its pieces are whole."""
        comm, step = self._comm, state.step
        with collective(comm):
            if len(self._grid.kinds):
                write_whole(self._path(step, comm.rank), _piece(self._grid, self._cells, values))
        with collective(comm):
            if comm.rank == 0:
                names = [self._path(step, rank).name for rank in self._filled]
                write_whole(self._path(step), _pieces(self._grid, values, names))
                self._entries[step] = index_entry(state.time, self._path(step))
                write_index(self._directory / INDEX, self._entries)
        self._unsynced.append(step)

    def sync(self) -> None:
        """Wait until this rank's files are on the disk."""
        paths = [self._path(step, self._comm.rank) for step in self._unsynced]
        if paths and self._comm.rank == 0:
            paths += [*map(self._path, self._unsynced), self._directory / PIECES, self._directory / INDEX]
        for path in paths:
            with writing(path):
                if path.exists():
                    sync(path)
        self._unsynced.clear()

    def _path(self, step: int, rank: int | None = None) -> Path:
        """A rank's piece, or the file that joins them."""
        return self._directory / PIECES / f"step-{step:06d}{'.pvtu' if rank is None else f'-{rank}.vtu'}"


def index_entry(time: float, piece: Path) -> str:
    return f'<DataSet timestep="{float(time)!r}" part="0" file="{PIECES}/{piece.name}"/>\n'


def read_index(path: Path) -> dict[int, str]:
    """Its entries, by step."""
    text = path.read_text(errors="replace") if path.exists() else ""
    return {int(found[1]): found[0] for found in _ENTRY.finditer(text)}


def write_index(path: Path, entries: dict[int, str]) -> None:
    text = f"<Collection>\n{''.join(entries.values())}</Collection>\n</VTKFile>\n"
    write_whole(path, [_opening("Collection"), text.encode()])


def _opening(kind: str) -> bytes:
    order = f"{sys.byteorder.title()}Endian"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="{order}" header_type="UInt64">\n'
    ).encode()


def _pieces(grid: Grid, values: Arrays, names: list[str]) -> Iterator[bytes]:
    yield _opening("PUnstructuredGrid") + b'<PUnstructuredGrid GhostLevel="0">\n'
    for tag, extra, arrays in _sections(grid, values):
        declared = "".join(f"<PDataArray {_attributes(*item)}/>\n" for item in arrays.items())
        yield f"<P{tag}{extra}>\n{declared}</P{tag}>\n".encode()
    yield "".join(f'<Piece Source="{name}"/>\n' for name in names).encode()
    yield b"</PUnstructuredGrid>\n</VTKFile>\n"


def _piece(grid: Grid, cells: Arrays, values: Arrays) -> Iterator[bytes]:
    return grid_file(len(grid.points), len(grid.kinds), [*_sections(grid, values), ("Cells", "", cells)])


def grid_file(points: int, cells: int, sections: list[tuple[str, str, Arrays]]) -> Iterator[bytes]:
    """From each section's tag, attributes and arrays. Unlike appended data, base64 is well-formed XML."""
    yield _opening("UnstructuredGrid")
    yield f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" '.encode()
    yield f'NumberOfCells="{cells}">\n'.encode()
    for tag, extra, arrays in sections:
        yield f"<{tag}{extra}>\n".encode()
        for name, array in arrays.items():
            yield f'<DataArray {_attributes(name, array)} format="binary">'.encode()
            yield from _encoded(array)
            yield b"</DataArray>\n"
        yield f"</{tag}>\n".encode()
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _sections(grid: Grid, values: Arrays) -> list[tuple[str, str, Arrays]]:
    return [
        ("PointData", f" {_ACTIVE}", dict(zip(distinct(values), values.values()))),
        ("CellData", "", grid.cell_data),
        ("Points", "", {"Points": grid.points}),
    ]


def _attributes(name: str, array: NDArray[Any]) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
    return f'type="{kind}" Name="{escape(name)}"{components}'


def _encoded(array: NDArray[Any]) -> Iterator[bytes]:
    """The byte count and the bytes as one base64 stream, in runs of whole triples."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    yield base64.b64encode(np.uint64(len(data)).tobytes() + data[:1])
    for start in range(1, len(data), _ENCODED_BYTES):
        yield base64.b64encode(data[start : start + _ENCODED_BYTES])


def _cell_arrays(grid: Grid, needs_faces: bool) -> Arrays:
    cells = {"connectivity": grid.corners.values, "offsets": grid.corners.offsets[1:]}
    kinds, faces, counts = grid.kinds.copy(), grid.faces, grid.face_counts.copy()
    if needs_faces and len(kinds) and not len(faces):
        # VTK crashes on joining pieces with polyhedra and pieces without, so one cell is written as one.
        faces = Ragged.from_table(grid.corners.values[_FACES[kinds[0]]])
        kinds[0], counts[0] = POLYHEDRON, len(faces)
    if len(faces):
        stream = face_stream(faces, counts)
        cells["faces"], cells["faceoffsets"] = stream.values, np.where(counts > 0, stream.offsets[1:], -1)
    if max(len(array) for array in cells.values()) < 2**31:
        cells = {name: array.astype(np.int32) for name, array in cells.items()}
    return cells | {"types": kinds}
