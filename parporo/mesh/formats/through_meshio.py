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

from parporo.arrays import Integers, Ragged
from parporo.mesh.formats.cells import concatenate, extend, polygon_block, standard_block
from parporo.mesh.formats.regions import add_array_groups
from parporo.mesh.formats.source import FormatError, whole
from parporo.mesh.raw import RawMesh

_SHAPES = {"vertex": "vertex", "line": "line", "triangle": "triangle", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "pyramid": "pyramid", "wedge": "wedge", "hexahedron": "hexahedron"}
_SECONDS, _BYTES_PER_SECOND = 30.0, 2e5  # many times slower than meshio's slowest reader
_PROGRAM = """
import pickle, sys
sys.path[:] = sys.argv[3:]
import meshio
path = sys.argv[1]
mesh = meshio.read(path, "avsucd" if path.lower().endswith(".inp") else None)
with open(sys.argv[2], "wb") as stream:
    pickle.dump(mesh, stream)
"""


def read(path: Path) -> RawMesh:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "mesh")
        try:
            run = subprocess.run(
                [sys.executable, "-I", "-c", _PROGRAM, path, result, *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=_SECONDS + path.stat().st_size / _BYTES_PER_SECOND,
            )
        except subprocess.TimeoutExpired:
            raise FormatError("meshio does not finish reading it; is the file cut short?") from None
        if run.returncode:
            reason = ["it crashed", *run.stdout.strip().splitlines()][-1].strip()
            raise FormatError(f"meshio cannot read it ({reason[:200]})")
        return _convert(pickle.loads(result.read_bytes()))


def _convert(mesh: Any) -> RawMesh:
    points = np.asarray(mesh.points)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise FormatError("the points do not have two or three coordinates each")
    raw = RawMesh(points if points.dtype.kind == "f" else points.astype(float), [])
    for cells in mesh.cells:
        name, nodes = re.sub(r"\d+$", "", cells.type), whole(np.atleast_2d(cells.data))
        if name != "polygon" and name not in _SHAPES:
            raise FormatError(f"cells of type {cells.type} are not supported")
        raw.blocks.append(
            polygon_block(Ragged.from_table(nodes))
            if name == "polygon"
            else standard_block(_SHAPES[name], nodes)
        )
    for name, parts in mesh.cell_data.items():
        values = concatenate([np.asarray(part) for part in parts])
        if len(values) == raw.place_count and values.dtype.kind in "iuf":
            raw.cell_data[name] = values
    if not getattr(mesh, "cell_tags", None):
        add_array_groups(raw)
    for name, parts in mesh.cell_sets.items():
        for places, members in zip(raw.block_places(), parts, strict=False):
            if members is not None:
                extend(raw.groups, str(name), places[whole(np.asarray(members))])
    for name, members in mesh.point_sets.items():
        extend(raw.node_groups, str(name), whole(np.asarray(members)))
    _add_families(raw.groups, getattr(mesh, "cell_tags", {}), raw.cell_data.get("cell_tags"))
    _add_families(raw.node_groups, getattr(mesh, "point_tags", {}), mesh.point_data.get("point_tags"))
    return raw


def _add_families(groups: dict[str, Integers], families: dict[int, list[str]], tags: Integers | None) -> None:
    """MED gives each cell or node one family, and each family the names of its groups."""
    for family, names in families.items() if tags is not None else ():
        for name in names:
            extend(groups, name, np.flatnonzero(tags == family))
