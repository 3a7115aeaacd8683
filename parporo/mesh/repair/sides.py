"""The sides of cells: each face as one cell sees it, before two sides are matched into a face."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from parporo.arrays import Integers, Ragged
from parporo.errors import InputError
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.raw import SIDES, CellBlock, RawMesh
from parporo.mesh.repair.loops import edges_of, join, signatures
from parporo.spelling import describe_point

LARGEST_COORDINATE = 1e30  # beyond any model, and products of such lengths cannot overflow


@dataclass(frozen=True)
class Sides:
    """Each side's nodes, its cell, and its origin: the side in the file that it is, or is a piece of."""

    loops: Ragged
    cells: Integers
    origins: Integers

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Integers) -> Sides:
        return Sides(self.loops.take(rows), self.cells[rows], self.origins[rows])

    def with_loops(self, loops: Ragged) -> Sides:
        return Sides(loops, self.cells, self.origins)

    def cut(self, parents: Integers, pieces: Ragged) -> Sides:
        """Replace the sides named in `parents` by the pieces, which go to the end."""
        kept = np.flatnonzero(np.bincount(parents, minlength=len(self)) == 0)
        rows = np.concatenate([kept, parents])
        return Sides(join([self.loops.take(kept), pieces]), self.cells[rows], self.origins[rows])


@dataclass(frozen=True)
class Listing:
    """The top-dimensional cells as the file lists them. Cell i has place `places[i]`."""

    raw: RawMesh
    places: Integers
    sides: Sides

    @classmethod
    def of(cls, raw: RawMesh) -> Listing:
        blocks = list(raw.placed_blocks(raw.dimension))
        parts, counts = zip(*(_block_sides(block) for block, _ in blocks), strict=True)
        loops, places = join(parts), np.concatenate([places for _, places in blocks])
        by_cell = Ragged.from_counts(np.concatenate(counts), np.arange(len(loops)))
        if np.any(np.diff(places) < 0):
            order = np.argsort(places, kind="stable")
            by_cell, places = by_cell.take(order), places[order]
            loops = loops.take(by_cell.values)
        return cls(raw, places, Sides(loops, by_cell.rows, np.arange(len(loops))))

    @property
    def cell_count(self) -> int:
        return len(self.places)

    @property
    def labels(self) -> Integers:
        return self.places if self.raw.labels is None else np.asarray(self.raw.labels)[self.places]

    def name(self, cell: int) -> str:
        """The cell's number and position, both as in the file."""
        nodes = np.unique(self.sides.loops.take(np.flatnonzero(self.sides.cells == cell)).values)
        points = np.asarray(self.raw.points, dtype=float)
        corners = points[nodes[(nodes >= 0) & (nodes < len(points))]]
        corners = corners[(np.abs(corners) < LARGEST_COORDINATE).all(axis=1)]
        where = f" at {describe_point(corners.mean(axis=0))}" if len(corners) else ""
        if self.raw.pillars is not None:
            where = " (I {}, J {}, K {})".format(*self.raw.pillars.indices[cell]) + where
        return f"cell {self.labels[cell]}{where}"

    def refuse(self, cells: Integers, fault: str) -> NoReturn:
        """Name the first of the faulty cells, and count the rest."""
        count = len(np.unique(cells))
        rest = f" ({count} cells are affected)" if count > 1 else ""
        raise InputError(f"{self.raw.source}: {self.name(int(cells[0]))} {fault}{rest}")


def as_loops(block: CellBlock) -> Ragged:
    nodes = block.nodes if isinstance(block.nodes, Ragged) else Ragged.from_table(np.asarray(block.nodes))
    return Ragged(nodes.offsets, nodes.values.astype(np.int64, copy=False))


def _block_sides(block: CellBlock) -> tuple[Ragged, Integers]:
    """The sides, cell after cell, and how many each cell has."""
    loops = as_loops(block)
    if block.shape == "polyhedron":
        return loops, np.asarray(block.face_counts, dtype=np.int64)
    if block.shape == "polygon":
        return Ragged.from_table(np.stack(edges_of(loops), 1)), loops.counts
    sides = SIDES[block.shape]
    values = loops.values.reshape(len(block), -1).take(np.concatenate(sides), axis=1).ravel()
    counts = np.tile([len(side) for side in sides], len(block))
    return Ragged.from_counts(counts, values), np.full(len(block), len(sides))


def match(sides: Sides, listing: Listing) -> Integers:
    """For each outward side, the side with the same nodes that faces it, or `OUTSIDE`.

    Two sides that coincide and look the same way show that their cells overlap, which is refused.
    """
    signs = signatures(sides.loops, listing.raw.dimension)
    keys = np.abs(signs)
    order = np.argsort(keys)
    equal = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[equal], order[equal + 1]
    if np.any(signs[first] == signs[second]) or np.any(np.diff(equal) == 1):
        _refuse_shared_side(sides, signs, listing)
    partners = np.full(len(sides), OUTSIDE)
    partners[first], partners[second] = second, first
    return partners


def _refuse_shared_side(sides: Sides, signs: Integers, listing: Listing) -> NoReturn:
    order = np.argsort(signs, kind="stable")
    equal = np.flatnonzero(np.diff(signs[order]) == 0)
    pairs = sides.cells[np.stack([order[equal], order[equal + 1]], axis=1)]
    # An inverted cell is at odds with all its neighbours, and each of them with it alone.
    culprit = np.bincount(pairs.ravel()).argmax()
    other = pairs[(pairs == culprit).any(axis=1)][0].sum() - culprit
    listing.refuse(
        np.append(culprit, pairs),
        f"is inverted or overlaps {listing.name(other)}: both lie on the same side of a face they share",
    )


def face_sides(partners: Integers) -> Integers:
    """The two sides of each face, (faces, 2), given each side's partner."""
    firsts = np.flatnonzero((partners == OUTSIDE) | (partners > np.arange(len(partners))))
    return np.stack([firsts, partners[firsts]], axis=1)


def by_side(values: Integers, pairs: Integers) -> Integers:
    """`values[pairs]`, with `OUTSIDE` left as it is."""
    return np.where(pairs == OUTSIDE, OUTSIDE, values[pairs])
