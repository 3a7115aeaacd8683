"""A mesh from a user's arrays of points and cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parporo.api.values import warn_of_lost_unit
from parporo.arrays import Floats, Integers, Ragged
from parporo.errors import InputError
from parporo.mesh.load import FileMesh, repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh

_SOLIDS = {4: "tetrahedron", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
_POLYHEDRON = -1


def mesh_from_arrays(
    points: ArrayLike,
    cells: Any,
    regions: Mapping[str, ArrayLike],
    boundaries: Mapping[str, ArrayLike],
    cell_data: Mapping[str, ArrayLike],
    glue: bool,
) -> FileMesh:
    """Checked and repaired like a file's. See `Mesh` for the arguments."""
    coordinates = _reals("points", points)
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or not len(coordinates):
        raise InputError(f"points: expected shape (points, 2) or (points, 3), not {coordinates.shape}")
    flat = coordinates.shape[1] == 2 or np.ptp(coordinates[:, 2]) == 0
    try:
        blocks = _blocks(cells, bool(flat))
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "cells: expected a row of point numbers for each cell, or for a polyhedron a list of such rows"
        ) from None
    for block in blocks:
        nodes = block.nodes.values if isinstance(block.nodes, Ragged) else block.nodes
        _chosen("cells", [nodes.min(), nodes.max()], len(coordinates), "point")
    count = sum(map(len, blocks))
    arrays = {name: _reals(f"cell_data.{name}", values) for name, values in cell_data.items()}
    for name, values in arrays.items():
        if values.shape[:1] != (count,):
            raise InputError(f"cell_data.{name}: has shape {values.shape}, but there are {count} cells")
    raw = RawMesh(
        coordinates,
        blocks,
        groups={str(name): _chosen(f"regions.{name}", rows, count, "cell") for name, rows in regions.items()},
        node_groups={
            str(name): _chosen(f"boundaries.{name}", rows, len(coordinates), "point")
            for name, rows in boundaries.items()
        },
        cell_data=arrays,
    )
    return repair_mesh(raw, glue=glue)


def _blocks(cells: Any, flat: bool) -> list[CellBlock]:
    if isinstance(cells, np.ndarray) and cells.ndim == 2:
        kinds = np.full(len(cells), cells.shape[1])
    else:
        kinds = np.array([len(cell) if flat or np.isscalar(cell[0]) else _POLYHEDRON for cell in cells])
    blocks = []
    for kind in np.unique(kinds).tolist():
        places = np.flatnonzero(kinds == kind)
        rows = cells if len(places) == len(kinds) else [cells[place] for place in places]
        if kind == _POLYHEDRON:
            faces = _ragged([face for cell in rows for face in cell])
            blocks.append(CellBlock("polyhedron", faces, np.array([len(cell) for cell in rows]), places))
        elif kind < 3 or not (flat or kind in _SOLIDS):
            wanted = "at least 3" if flat else "4, 5, 6 or 8, or else give a list of its faces"
            raise InputError(f"cells.{places[0]}: has {kind} corners, but needs {wanted}")
        else:
            nodes = _whole(rows).reshape(len(places), kind)
            blocks.append(
                CellBlock("polygon", Ragged.from_table(nodes), places=places)
                if flat
                else CellBlock(_SOLIDS[kind], nodes, places=places)
            )
    return blocks


def _ragged(faces: Sequence[Any]) -> Ragged:
    counts = np.array([len(face) for face in faces])
    if counts.min() < 3:
        raise InputError(f"cells: a polyhedron's face has {counts.min()} corners")
    return Ragged.from_counts(counts, _whole(np.concatenate(faces)))


def _whole(values: ArrayLike) -> Integers:
    return np.asarray(values).astype(np.int64, casting="same_kind")


def _reals(key: str, values: ArrayLike) -> Floats:
    """Single precision is kept, since it sets the tolerances of the repairs."""
    warn_of_lost_unit(key, values)
    try:
        array = np.array(values)
        return array if array.dtype == np.float32 else array.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected an array of real numbers") from None


def _chosen(key: str, given: ArrayLike, count: int, item: str) -> Integers:
    array = np.asarray(given)
    if array.dtype == bool and array.shape == (count,):
        return np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        mask = "" if key == "cells" else f", or {count} booleans"
        raise InputError(f"{key}: expected {item} numbers from 0 to {count - 1}{mask}")
    return np.unique(array).astype(np.int64)
