"""Stack the cells of a corner-point grid, so that on each pillar they follow one another without overlap."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, lowest_connected
from parporo.mesh.raw import CellBlock, PillarLines, RawMesh
from parporo.mesh.repair.contact import NARROW, TOUCHING
from parporo.mesh.repair.orient import cell_measures
from parporo.mesh.repair.shapes import Shapes, turn
from parporo.mesh.repair.sides import Listing
from parporo.spelling import counted

# Each as a share of the thickness of a cell or of the grid's typical cell, in the mean over four corners.
INVERSION = 0.25  # the most by which a cell may be inside out, or be stretched across a PINCH
THROW = 0.02  # corners on a pillar are one if they are closer than this share of their cells' edges
COINCIDENT = 1e-4  # pillars are one if they are closer than this share of the usual spacing
TOP, BOTTOM = 5, 4  # rows of `SIDES`


@dataclass(frozen=True)
class Stack:
    """The mended grid, whose points rise along one pillar after another, and the pillar of each point.

    gaps: a note on the layers that the file parts by too much to be closed.
    """

    raw: RawMesh
    owners: Integers
    gaps: list[str]


def stacked(listing: Listing) -> Stack:
    """Mends slight gaps, overlaps and inversions between layers. Larger overlaps are refused."""
    raw, pillars = listing.raw, listing.raw.pillars
    assert pillars is not None
    nodes, notes, gaps = np.asarray(raw.blocks[0].nodes), list(raw.notes), list[str]()
    heights = raw.points[nodes, 2]
    # In most files depth grows with K, but nothing demands it.
    way = 1.0 if (heights[:, :4] - heights[:, 4:]).sum() > 0 else -1.0
    heights = way * _in_order(way * heights, pillars, listing, notes, gaps)
    solid = (heights[:, :4] != heights[:, 4:]).any(axis=1)
    if not solid.any():
        listing.refuse(np.arange(len(solid)), "has no volume")
    owners = _distinct(pillars, pillars.owners[nodes[solid]], heights[solid], notes)
    owners, heights, corners = _shared_corners(owners, heights[solid], notes)
    points = np.column_stack([pillars.at(owners, heights), heights])
    # Flat cells stay listed, so that the others keep their numbers.
    nodes = np.zeros_like(nodes)
    nodes[solid] = corners
    cells = np.flatnonzero(solid)
    overlaid = cells[_inside_out(points, owners, corners, cells, listing, notes)]
    nodes[overlaid], solid[overlaid] = 0, False
    groups = {name: _off_flat_cells(sides, solid, pillars) for name, sides in raw.side_groups.items()}
    blocks = [CellBlock("hexahedron", nodes)]
    return Stack(replace(raw, points=points, blocks=blocks, side_groups=groups, notes=notes), owners, gaps)


def _in_order(
    depths: Floats, pillars: PillarLines, listing: Listing, notes: list[str], open_: list[str]
) -> Floats:
    """The corners' depths, (cells, 8), once no bottom is above its top, nor a top above the cell before."""
    bottoms, tops = depths[:, :4], depths[:, 4:]
    cells = pillars.by_column((bottoms != tops).any(axis=1))
    bottoms, tops, columns = bottoms[cells], tops[cells], pillars.columns[cells]
    thicknesses = np.abs(bottoms - tops).mean(axis=1)
    sizes = np.maximum(thicknesses, thicknesses.sum() / max(len(cells), 1))
    if np.any(wrong := np.maximum(tops - bottoms, 0).mean(axis=1) > INVERSION * sizes):
        listing.refuse(cells[wrong], "is twisted or partly inverted: its bottom lies above its top")

    follows = np.diff(columns, prepend=-1) == 0
    sizes = np.maximum(sizes, np.roll(sizes, 1))
    gaps = follows[:, None] * (tops - np.roll(bottoms, 1, axis=0))
    if len(wrong := np.flatnonzero(np.maximum(-gaps, 0).mean(axis=1) > NARROW * sizes)):
        above, depth = listing.name(cells[wrong[0] - 1]), -gaps[wrong[0]].min()
        listing.refuse(cells[wrong], f"overlaps {above} by up to {depth:.3g}")
    widths = np.abs(gaps).mean(axis=1)
    adjoining = follows & (np.diff(pillars.voids[cells], prepend=0) == 0)
    bridged = np.minimum(pillars.pinch, INVERSION * sizes)
    narrow, touching = widths <= NARROW * sizes + bridged, np.abs(gaps).max(axis=1) <= TOUCHING * sizes
    joined = follows & ((adjoining & narrow) | touching | (widths <= bridged))
    if cracks := np.count_nonzero(follows & narrow & ~joined):
        notes.append(
            f"Left {counted(cracks, 'thin void')} of inactive cells open, "
            "each a sealed, traction-free crack; PINCH closes those under its threshold."
        )
    if len(apart := np.flatnonzero(adjoining & ~joined)):
        widest = apart[widths[apart].argmax()]
        open_.append(
            f"Left {counted(len(apart), 'gap')} between successive layers open, where a simulator lets fluid "
            f"cross. The widest, of {gaps[widest].max():.2g}, is above {listing.name(cells[widest])}."
        )

    new_tops, new_bottoms = tops.copy(), np.maximum(bottoms, tops)
    levels = np.arange(len(cells)) - np.searchsorted(columns, columns)
    for rows in np.split(np.argsort(levels, kind="stable"), np.cumsum(np.bincount(levels))[:-1])[1:]:
        above = new_bottoms[rows - 1]
        top = new_tops[rows] = np.where(joined[rows, None], above, np.maximum(tops[rows], above))
        new_bottoms[rows] = np.where(bottoms[rows] > tops[rows], np.maximum(bottoms[rows], top), top)
    if inverted := np.count_nonzero(tops > bottoms):
        notes.append(
            f"Pinched out {counted(inverted, 'corner')} whose bottom lay above the top, "
            f"by up to {(tops - bottoms).max():.2g}."
        )
    if np.any(closed := np.where(joined[:, None], gaps, np.minimum(gaps, 0))):
        notes.append(
            f"Closed gaps and overlaps of up to {np.abs(closed).max():.2g} "
            f"above {counted(np.count_nonzero(closed.any(axis=1)), 'cell')}."
        )
    depths = depths.copy()
    depths[cells] = np.hstack([new_bottoms, new_tops])
    return depths


def _distinct(pillars: PillarLines, owners: Integers, heights: Floats, notes: list[str]) -> Integers:
    """The pillar of each corner, (cells, 8), once neighbours that coincide are taken for one."""
    count, following = len(pillars.feet), owners[:, [1, 2, 3, 0, 5, 6, 7, 4]]
    distances = np.abs(pillars.at(owners, heights) - pillars.at(following, heights)).max(axis=2)
    near = distances <= COINCIDENT * np.median(distances.max(axis=1))
    if not near.any():
        return owners
    pairs = np.minimum(owners, following) * count + np.maximum(owners, following)
    pairs = np.setdiff1d(pairs[near], pairs[~near])
    if len(pairs):
        notes.append(f"Merged {counted(len(pairs), 'pair')} of pillars that coincide.")
    return lowest_connected(count, pairs // count, pairs % count)[owners]


def _shared_corners(owners: Integers, heights: Floats, notes: list[str]) -> tuple[Integers, Floats, Integers]:
    """The pillar and height of each point, and the corners as points. A throw too slight to be meant,
    which would only give slivers of faces, is closed."""
    order = np.lexsort((heights.ravel(), owners.ravel()))
    owners, heights = owners.ravel()[order], heights.ravel()[order]
    fresh = np.append(True, (np.diff(owners) != 0) | (np.diff(heights) != 0))
    corners = np.empty(len(order), dtype=np.int64)
    corners[order] = np.cumsum(fresh) - 1
    owners, heights, corners = owners[fresh], heights[fresh], corners.reshape(-1, 8)

    ends = np.stack([corners[:, :4].ravel(), corners[:, 4:].ravel()])
    ends = ends[:, ends[0] != ends[1]]
    lengths = np.abs(heights[ends[0]] - heights[ends[1]])
    reaches = np.full(len(heights), np.median(lengths))
    for nodes in ends:
        np.minimum.at(reaches, nodes, lengths)
    near = (np.diff(owners) == 0) & (np.diff(heights) <= THROW * np.minimum(reaches[1:], reaches[:-1]))
    if not near.any():
        return owners, heights, corners
    fresh = np.append(True, ~near)
    numbers = np.cumsum(fresh) - 1
    means = np.bincount(numbers, heights) / np.bincount(numbers)
    notes.append(
        f"Merged {counted(near.sum(), 'nearly duplicate point')}, "
        f"moving none by over {np.abs(means[numbers] - heights).max():.2g}."
    )
    return owners[fresh], means, numbers[corners]


def _inside_out(
    points: Floats, owners: Integers, corners: Integers, cells: Integers, listing: Listing, notes: list[str]
) -> Booleans:
    """Which of `cells` to leave out, as their pillars cross slightly or coincide. Worse is refused.

    Cells that follow one another on their pillars can overlap only where pillars cross. So this stands in
    for the general tests of a cell's faces, which thin and steep cells fail for no fault that matters.
    """
    pillars, own = listing.raw.pillars, np.sort(owners[corners[:, :4]], axis=1)
    assert pillars is not None
    collapsed = (np.diff(own, axis=1) != 0).sum(axis=1) < 2
    sides = Listing.of(RawMesh(points, [CellBlock("hexahedron", corners)])).sides
    volumes = cell_measures(sides, Shapes.of(points, sides.loops), len(corners))
    section = pillars.at(owners[corners[:, :4]], points[corners, 2].mean(axis=1, keepdims=True)).T
    edges = np.roll(section, -1, axis=1) - section
    ears = turn(np.roll(edges, 1, axis=1), edges)
    ears, volumes = ears * np.sign(ears.sum()), volumes * np.sign(volumes.sum())
    # A section that does not cross itself has a diagonal with a sound triangle on either side.
    lobes = -np.minimum(ears[:2], ears[2:]).max(axis=0)
    wrong = (lobes > NARROW * ears.mean()) | (-volumes > NARROW * volumes.mean())
    if np.any(wrong & ~collapsed):
        fault = "is inverted or overlaps its neighbours: its pillars cross, or lie along its layer"
        listing.refuse(cells[wrong & ~collapsed], fault)
    if np.any(slight := (volumes < 0) & ~collapsed):
        notes.append(
            f"Flattened {counted(slight.sum(), 'sliver')} that the file has inside out, "
            f"the first being {listing.name(cells[slight][0])}."
        )
    return slight | collapsed


def _off_flat_cells(sides: Integers, solid: Booleans, pillars: PillarLines) -> Integers:
    """Hand the named top or bottom, (sides, 2), of a cell that has become flat to the next in its column."""
    moved = np.flatnonzero(~solid[sides[:, 0]] & np.isin(sides[:, 1], (TOP, BOTTOM)))
    if not len(moved):
        return sides
    cells, (flat, faces) = pillars.by_column(solid), sides[moved].T
    keys = pillars.columns * len(solid) + np.arange(len(solid))
    heirs = cells[np.clip(np.searchsorted(keys[cells], keys[flat]) - (faces == BOTTOM), 0, len(cells) - 1)]
    sides = sides.copy()
    sides[moved, 0] = np.where(pillars.columns[heirs] == pillars.columns[flat], heirs, flat)
    return sides
