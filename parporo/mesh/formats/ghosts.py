"""Cells that a file lists but that are not its own: copies from other partitions, and blanked cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.mesh.formats.cells import select
from parporo.mesh.formats.source import FormatError, expect_count
from parporo.mesh.raw import RawMesh

GHOST_TYPE, GHOST_LEVELS = "vtkGhostType", "vtkGhostLevels"  # older files have the levels
_DUPLICATE_CELL, _HIDDEN_CELL, _HIDDEN_POINT = 1, 32, 2  # bits of the type


def mark_ghosts(raw: RawMesh, ghosts: Booleans) -> None:
    """Add to the places that `drop_ghosts` will leave out."""
    raw.cell_data[GHOST_TYPE] = (_pop_ghosts(raw) | ghosts) * _HIDDEN_CELL


def mark_blanked(raw: RawMesh, point_flags: Floats) -> None:
    """In a structured grid, which is one block, a blanked point hides the cells around it."""
    expect_count(point_flags.size, len(raw.points), f"values of the point array {GHOST_TYPE!r}")
    mark_ghosts(raw, _has(point_flags.ravel(), _HIDDEN_POINT)[np.asarray(raw.blocks[0].nodes)].any(axis=1))


def drop_ghosts(pieces: Sequence[RawMesh]) -> list[str]:
    """Take the marked cells out of each piece, its groups and its arrays. Gives the note for them all."""
    count = 0
    for piece in pieces:
        if (ghosts := _pop_ghosts(piece)).any():
            _keep(piece, ~ghosts)
            count += int(ghosts.sum())
    if count and not any(piece.place_count for piece in pieces):
        raise FormatError("all its cells are ghost or blanked cells")
    return [f"Left out {count} ghost or blanked cells."] if count else []


def _has(flags: Floats, bits: int) -> Booleans:
    return (np.nan_to_num(flags).astype(np.int64) & bits) != 0


def _pop_ghosts(raw: RawMesh) -> Booleans:
    ghosts = np.zeros(raw.place_count, dtype=bool)
    for name, bits in ((GHOST_TYPE, _DUPLICATE_CELL | _HIDDEN_CELL), (GHOST_LEVELS, ~0)):
        flags = raw.cell_data.pop(name, None)
        if flags is not None and flags.ndim == 1:
            ghosts |= _has(flags, bits)
    return ghosts


def _keep(raw: RawMesh, kept: Booleans) -> None:
    top, new_places = raw.by_place(lambda block: block.dimension) == raw.dimension, np.cumsum(kept) - 1
    raw.blocks, raw.labels = select(raw, kept, new_places), np.flatnonzero(kept)
    raw.file_cells, raw.file_cell_count = np.flatnonzero(kept[top]), int(top.sum())
    raw.cell_data = {name: values[kept] for name, values in raw.cell_data.items()}
    raw.groups = {
        name: new_places[places[kept[places]]] for name, places in raw.groups.items() if kept[places].any()
    }
    raw.side_groups = {
        name: np.column_stack([new_places[sides[:, 0]], sides[:, 1]])[kept[sides[:, 0]]]
        for name, sides in raw.side_groups.items()
        if kept[sides[:, 0]].any()
    }
