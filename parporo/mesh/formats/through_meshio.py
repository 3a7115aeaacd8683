"""The rarer formats, read by meshio in a process of its own.

meshio prints, exits, and loops for ever on some truncated files. None of that may reach the caller.
"""

from __future__ import annotations

import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats, Ragged
from parporo.mesh.formats.cells import polygon_block, standard_block
from parporo.mesh.formats.dialects import DIALECTS, Dialect
from parporo.mesh.formats.parsing import whole
from parporo.mesh.formats.source import MOST_EXPANSION, SPARE_BYTES, FormatError
from parporo.mesh.raw import RawMesh

_SHAPES = {"vertex": "vertex", "line": "line", "triangle": "triangle", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "pyramid": "pyramid", "wedge": "wedge", "hexahedron": "hexahedron"}
_SECONDS, _BYTES_PER_SECOND = 30.0, 2e5  # many times slower than meshio's slowest reader
_PROGRAM = Path(__file__).with_name("meshio_child.py")
_CURE = "Export the mesh as VTU, Gmsh, Exodus or Abaqus"


def read(path: Path) -> RawMesh:
    dialect = DIALECTS[path.suffix.lower()](path)
    with tempfile.TemporaryDirectory() as folder:
        mesh = _run(dialect, dialect.prepared(Path(folder, path.name)), Path(folder, "result"))
    raw = _convert(mesh)
    dialect.finish(raw, mesh)
    return raw


def _run(dialect: Dialect, file: Path, result: Path) -> Any:
    size = file.stat().st_size
    room = SPARE_BYTES + MOST_EXPANSION * size
    try:
        run = subprocess.run(
            [sys.executable, "-I", "-X", "utf8", _PROGRAM, file, dialect.name, result, str(room), *sys.path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            timeout=_SECONDS + size / _BYTES_PER_SECOND,
        )
    except subprocess.TimeoutExpired:
        raise FormatError("meshio does not finish reading it; is the file cut short?") from None
    if run.returncode:
        # meshio ends a refusal of its own with lines that give no reason.
        reason = ["it crashed", *run.stdout.partition("Error: Couldn't read")[0].strip().splitlines()][-1]
        if "MemoryError" in reason:
            raise FormatError(
                f"its counts ask for more than {MOST_EXPANSION} times its size, which is the limit"
            )
        raise FormatError(f"meshio cannot read it ({reason.strip()[:200]}). {_CURE}")
    return pickle.loads(result.read_bytes())


def _convert(mesh: Any) -> RawMesh:
    points = np.asarray(mesh.points)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise FormatError("the points do not have two or three coordinates each")
    raw = RawMesh(points if points.dtype.kind == "f" else points.astype(float), [])
    for cells in mesh.cells:
        name, nodes = re.sub(r"\d+$", "", cells.type), whole(np.atleast_2d(cells.data))
        if name != "polygon" and name not in _SHAPES:
            raise FormatError(f"cells of type {cells.type} are not supported")
        shape = _SHAPES.get(name)
        raw.blocks.append(standard_block(shape, nodes) if shape else polygon_block(Ragged.from_table(nodes)))
    unfit = []
    for name, parts in mesh.cell_data.items():
        if (values := _joined(parts, [len(block) for block in raw.blocks])) is not None:
            raw.cell_data[name] = values
        else:
            unfit.append(name)
    if unfit:
        raw.notes.append(f"Left out the arrays that do not have one value a cell: {', '.join(unfit)}.")
    return raw


def _joined(parts: list[Any], sizes: list[int]) -> Floats | None:
    """One array from each block's, with NaN for a block that has none."""
    given = {index: np.asarray(part) for index, part in enumerate(parts) if part is not None}
    shapes = {part.shape[1:] for part in given.values()}
    if len(parts) != len(sizes) or len(shapes) != 1:
        return None
    if any(len(part) != sizes[index] or part.dtype.kind not in "iuf" for index, part in given.items()):
        return None
    [shape] = shapes
    missing = {
        index: np.full((size, *shape), np.nan) for index, size in enumerate(sizes) if index not in given
    }
    return np.concatenate([part for _, part in sorted((given | missing).items())])
