"""A mesh as a file or a generator states it: cells by their nodes, nothing matched or checked yet."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged

# The corners of each side of a standard cell, anticlockwise from outside. In a prism or pyramid the
# base comes first, anticlockwise from above, then the top, corner over corner. A mirrored
# numbering (the base clockwise, as in VTK's wedge) is as good: orientation is found from geometry.
SIDES: dict[str, tuple[tuple[int, ...], ...]] = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quadrilateral": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetrahedron": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": (
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ),
}

DIMENSIONS = {
    "vertex": 0,
    "line": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
} | dict.fromkeys(("tetrahedron", "pyramid", "wedge", "hexahedron", "polyhedron"), 3)


@dataclass(frozen=True)
class CellBlock:
    """Cells of one shape, a key of `DIMENSIONS`. Nodes are rows of `RawMesh.points`, from 0.

    nodes: (cells, corners) for a standard shape, corner nodes only. For `polygon`, a row of nodes
        for each cell. For `polyhedron`, a row for each face, cell after cell, turning either way.
    face_counts: for `polyhedron` only, the number of faces of each cell.
    places: (cells,), where each cell stands in the file's list of cells of all dimensions, from 0.
        Leave it out of every block if the blocks follow one another in the file.
    curved: the file gave mid-side nodes too, which were left out.
    """

    shape: str
    nodes: Integers | Ragged
    face_counts: Integers | None = None
    places: Integers | None = None
    curved: bool = False

    def __len__(self) -> int:
        return len(self.nodes if self.face_counts is None else self.face_counts)

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.shape]

    def renumbered(self, numbers: Callable[[Integers], Integers]) -> CellBlock:
        """With what `numbers` makes of its nodes."""
        if isinstance(self.nodes, Ragged):
            return replace(self, nodes=Ragged(self.nodes.offsets, numbers(self.nodes.values)))
        return replace(self, nodes=numbers(self.nodes))


@dataclass(frozen=True)
class PillarLines:
    """What makes one block of hexahedra a corner-point grid. A cell's first four corners are on its K+ side.

    feet, slopes: (pillars, 2), x and y where z is 0, and their change with z.
    owners: (points,), the pillar of each point.
    indices: (cells, 3), I, J and K, from 1.
    voids: (cells,), how many inactive cells that are not pinched out come before each in its column.
    pinch: layers that are no further apart than this are joined.
    """

    feet: Floats
    slopes: Floats
    owners: Integers
    indices: Integers
    voids: Integers
    pinch: float = 0.0

    @cached_property
    def columns(self) -> Integers:
        return self.indices[:, 0] + self.indices[:, 0].max() * self.indices[:, 1]

    def at(self, pillars: Integers, heights: Floats) -> Floats:
        """x and y, along a last axis."""
        return self.feet[pillars] + self.slopes[pillars] * heights[..., None]

    def by_column(self, chosen: Booleans) -> Integers:
        """The chosen cells, column after column, with K rising in each."""
        return np.flatnonzero(chosen)[np.argsort(self.columns[chosen], kind="stable")]


@dataclass
class RawMesh:
    """Cells are named by their places (see `CellBlock`), which together run from 0 to `place_count` - 1.

    points: (points, 2 or 3). Keep float32 if the file has it: it sets the tolerances.
    source: the file, for messages.
    labels: (place_count,), the file's own cell numbers, for messages. By default the places.
    groups: places by name. Cells of the top dimension make a region and those one dimension lower
        a boundary; one name may give both.
    side_groups: (sides, 2) by name: a place, and a row of `SIDES` (a polygon's edge, a polyhedron's face).
    node_groups: nodes by name. Each names the outer faces whose corners all belong to it or, if
        there are none, the inner ones.
    cell_data: arrays with a row for each place, or for each top-dimensional cell in order of place.
    file_cells, file_cell_count: if the reader left cells out (inactive ones), the row of each
        top-dimensional cell in a one-value-a-cell list of the whole file, and that list's length.
    pillars: of a corner-point grid.
    notes: what the reader changed or ignored, a sentence each.
    """

    points: Floats
    blocks: list[CellBlock]
    source: str = "the mesh"
    labels: Integers | None = None
    groups: dict[str, Integers] = field(default_factory=dict)
    side_groups: dict[str, Integers] = field(default_factory=dict)
    node_groups: dict[str, Integers] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    file_cells: Integers | None = None
    file_cell_count: int | None = None
    pillars: PillarLines | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def place_count(self) -> int:
        return sum(len(block) for block in self.blocks)

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block)), default=0)

    def placed_blocks(self, dimension: int | None = None) -> Iterator[tuple[CellBlock, Integers]]:
        """Each block with the places of its cells; or only the blocks that have cells of one dimension."""
        for block, end in zip(self.blocks, accumulate(map(len, self.blocks)), strict=True):
            if dimension is None or (block.dimension == dimension and len(block)):
                yield (
                    block,
                    np.arange(end - len(block), end) if block.places is None else np.asarray(block.places),
                )

    def by_place(self, value: Callable[[CellBlock], Integers | int]) -> Integers:
        """(place_count,), from a number for each block or for each of its cells."""
        values = np.zeros(self.place_count, dtype=np.int64)
        for block, places in self.placed_blocks():
            values[places] = value(block)
        return values
