"""The pieces by which a bore feeds its cells: along its path, or along copies of it on a circle."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.quadrature import gauss
from parporo.mesh.trace import trace_path
from parporo.spaces.points import by_batch, locate
from parporo.spaces.space import Space
from parporo.terms.bore_patch import Columns, gathered


def bore_pieces(space: Space, cells: Integers, ends: Floats, shifts: Floats, mobilities: Floats) -> Columns:
    """Those of all ranks, from this one's cells, and `ends` (pieces, 2, dimension) on the path. Collective.

    Each lies in its cell once it is moved by its row of `shifts`. `cell` is a number on its `rank`.
    """
    nodes, weights = gauss(space.degree // 2 + 1)
    modes, starts, spans = np.zeros((len(cells), space.modes)), ends[:, 0] + shifts, ends[:, 1] - ends[:, 0]
    for number, places, rows in by_batch(space, cells):
        points = starts[places, :, None] + spans[places, :, None] * nodes
        modes[places] = space.batches[number].modes_at(rows, points) @ weights
    mine = {"id": space.mesh.cells.ids[cells], "ends": ends, "modes": modes, "cell": cells}
    mine |= {"mobility": mobilities[cells], "rank": np.full(len(cells), space.comm.rank)}
    return gathered(space, [mine])


def shifted_pieces(space: Space, segments: Floats, shifts: Floats) -> tuple[Integers, Floats, Floats]:
    """For `bore_pieces`: what is in the mesh of (segments, 2, dimension), each moved by all of its shifts.

    Those are (segments, copies, dimension). A point is a segment with both ends alike. Collective.
    """
    parts = []
    for segment, moves in zip(segments, shifts, strict=True):
        if (segment[0] == segment[1]).all():
            found = locate(space, segment[0] + moves)
            parts.append((found.cells, np.tile(segment, (len(found.cells), 1, 1)), moves[found.points]))
            continue
        for move in moves:
            cells, starts, ends, _ = trace_path(space.mesh, segment + move)
            parts.append((cells, np.stack([starts, ends], axis=1) - move, np.tile(move, (len(cells), 1))))
    cells, ends, moved = (np.concatenate(column) for column in zip(*parts, strict=True))
    return cells, ends, moved
