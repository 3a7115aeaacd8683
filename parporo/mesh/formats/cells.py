"""Building the blocks of a `RawMesh` from the numbering of a file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.formats.source import BYTES_PER_CELL, FormatError, expect_room
from parporo.mesh.raw import SIDES, CellBlock, RawMesh

# A tag that takes more values than this numbers the cells rather than grouping them.
MOST_GROUPS = 10_000
CORNERS = {"vertex": 1, "line": 2} | {shape: max(map(max, sides)) + 1 for shape, sides in SIDES.items()}


class NodeLabels:
    """From a file's own labels, in any order and with any gaps, to positions from 0."""

    def __init__(self, labels: Integers, what: str) -> None:
        self.what = what
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]
        steps = np.diff(self.labels)
        if (steps == 0).any():
            raise FormatError(f"{what} {self.labels[np.argmin(steps)]} is defined twice")
        self.dense = bool((steps == 1).all())
        self.plain = self.dense and np.array_equal(labels, self.labels)

    def find(self, labels: Integers) -> Integers:
        """Positions, -1 for unknown labels."""
        if not len(self.labels):
            return np.full(labels.shape, -1)
        slots = labels - self.labels[0] if self.dense else np.searchsorted(self.labels, labels)
        slots = np.clip(slots, 0, len(self.labels) - 1)
        return np.where(self.labels[slots] == labels, self.order[slots], -1)

    def __call__(self, labels: Integers) -> Integers:
        if self.plain and labels.size and len(self.labels):
            first, last = self.labels[[0, -1]]
            if first <= labels.min() and labels.max() <= last:
                return labels - first
        positions = self.find(labels)
        if (positions < 0).any():
            raise FormatError(f"{self.what} {labels[positions < 0][0]} is used but never defined")
        return positions


def from_one(labels: Integers, count: int, what: str) -> Integers:
    """Positions from 0, of labels that run from 1 to `count`."""
    wrong = (labels < 1) | (labels > count)
    if wrong.any():
        raise FormatError(f"{what} {labels[wrong][0]} is used, but they are numbered from 1 to {count}")
    return labels - 1


def concatenate(parts: Sequence[Integers]) -> Integers:
    return np.concatenate(parts) if len(parts) else np.empty(0, dtype=np.int64)


def by_value(values: Integers) -> Iterator[tuple[int, Integers]]:
    """Each distinct value and its sorted positions."""
    order = np.argsort(values, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(part):
            yield int(values[part[0]]), part


def standard_block(shape: str, nodes: Integers, places: Integers | None = None) -> CellBlock:
    """From (cells, nodes) with the corners first."""
    corners = CORNERS[shape]
    if nodes.shape[1] < corners:
        raise FormatError(f"a {shape} has {nodes.shape[1]} nodes")
    return CellBlock(shape, nodes[:, :corners], places=places, curved=nodes.shape[1] > corners)


def polygon_block(nodes: Ragged, places: Integers | None = None) -> CellBlock:
    if (nodes.counts < 3).any():
        raise FormatError(f"a polygon has {nodes.counts.min()} vertices")
    return CellBlock("polygon", nodes, places=places)


def polyhedron_block(faces: Ragged, face_counts: Integers, places: Integers | None = None) -> CellBlock:
    if (faces.counts < 3).any():
        raise FormatError(f"a polyhedron's face has {faces.counts.min()} vertices")
    if (face_counts < 1).any():
        raise FormatError("a polyhedron has no faces")
    return CellBlock("polyhedron", faces, face_counts, places)


def lattice_block(counts: Sequence[int]) -> CellBlock:
    """The cells between `counts` points along each axis. The first axis runs fastest in both."""
    sizes = [int(count) for count in counts if count != 1]
    if len(sizes) not in (2, 3) or min(sizes) < 1:
        raise FormatError(f"a grid of {' x '.join(map(str, counts))} points has no 2D or 3D cells")
    expect_room(BYTES_PER_CELL * int(np.prod(sizes, dtype=object)), "the grid")
    first = np.arange(np.prod(sizes)).reshape(sizes[::-1])[(slice(-1),) * len(sizes)].reshape(-1, 1)
    base = np.array([0, 1, sizes[0] + 1, sizes[0]])
    if len(sizes) == 2:
        return CellBlock("quadrilateral", first + base)
    return CellBlock("hexahedron", first + np.concatenate([base, base + sizes[0] * sizes[1]]))


def lattice_points(axes: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


def in_space(points: Floats) -> Floats:
    """(points, 3), with zeros for missing coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def join(pieces: Sequence[RawMesh]) -> RawMesh:
    """Pieces one after another, with their groups and per-place data; NaN where a piece lacks an array."""
    if len(pieces) == 1:
        return pieces[0]
    if not pieces:
        raise FormatError("the file holds no cells")
    joined = RawMesh(np.concatenate([in_space(piece.points) for piece in pieces]), [])
    first_node = first_place = 0
    for piece in pieces:

        def shifted(nodes: Integers, count: int = len(piece.points), first: int = first_node) -> Integers:
            return from_one(nodes + 1, count, "point") + first

        for block, places in piece.placed_blocks():
            joined.blocks.append(replace(block.renumbered(shifted), places=places + first_place))
        for target, groups, shift in (
            (joined.groups, piece.groups, first_place),
            (joined.side_groups, piece.side_groups, np.array([first_place, 0])),
            (joined.node_groups, piece.node_groups, first_node),
        ):
            for name, members in groups.items():
                extend(target, name, members + shift)
        joined.notes += [note for note in piece.notes if note not in joined.notes]
        first_node += len(piece.points)
        first_place += piece.place_count
    shapes = {name: values.shape[1:] for piece in pieces for name, values in piece.cell_data.items()}
    for name, shape in shapes.items():
        parts = [piece.cell_data.get(name, np.full((piece.place_count, *shape), np.nan)) for piece in pieces]
        if all(part.shape[1:] == shape for part in parts):
            joined.cell_data[name] = np.concatenate(parts)
    return joined


def extend(groups: dict[str, Integers], name: str, members: Integers) -> None:
    """Add members to a group, which exists only once it has some."""
    if len(members):
        groups[name] = np.concatenate([groups[name], members]) if name in groups else members


def select(raw: RawMesh, kept: Booleans, new_places: Integers) -> list[CellBlock]:
    """Blocks of the cells that are kept, at their new places. Both arrays have a row for each place."""
    blocks = []
    for block, places in raw.placed_blocks():
        rows = kept[places]
        counts = None if block.face_counts is None else block.face_counts[rows]
        chosen = np.flatnonzero(rows if block.face_counts is None else np.repeat(rows, block.face_counts))
        nodes = block.nodes.take(chosen) if isinstance(block.nodes, Ragged) else block.nodes[chosen]
        if rows.any():
            blocks.append(CellBlock(block.shape, nodes, counts, new_places[places[rows]], block.curved))
    return blocks
