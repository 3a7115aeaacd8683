"""Make each cell sound by itself: closed, facing outward, untangled and of some size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.loops import signatures, turned, without_repeats
from parporo.mesh.repair.orient import agree, cell_measures
from parporo.mesh.repair.shapes import Shapes, round_off
from parporo.mesh.repair.sides import Listing, Sides
from parporo.mesh.repair.tangles import folded_cells, twisted_cells
from parporo.spelling import counted

FLAT = 1e-9  # a cell thinner than this share of its width has no inside


@dataclass(frozen=True)
class Sizes:
    """Of each listed cell: a point near its middle, (dimension, cells), and twice its measure over
    that of its surface, which is the thickness of a flat cell and a third of the side of a cube."""

    centres: Floats
    thicknesses: Floats


def sound_cells(
    points: Floats,
    renumbering: Integers,
    listing: Listing,
    noise: float,
    notes: list[str],
    untangled: bool = False,
) -> tuple[Sides, Sizes]:
    """The outward sides of the cells that have an inside, with their nodes renumbered.

    `untangled` cells are known not to cross themselves.
    """
    dimension, count = points.shape[1], listing.cell_count
    listed = listing.sides.with_loops(renumbered(listing.sides.loops, renumbering))
    if not untangled and len(tangled := twisted_cells(points, listed, noise)):
        listing.refuse(tangled, "is twisted or partly inverted: two of its edges cross")

    sides = without_collapsed(listed, dimension)
    corners = [np.bincount(part.cells, part.loops.counts, count) for part in (listed, sides)]
    sides, flips = agree(points, sides, listing, noise)
    shapes = Shapes.of(points, sides.loops)
    measures = cell_measures(sides, shapes, count)
    surfaces = np.bincount(sides.cells, shapes.measures, count)
    thicknesses = 2 * np.abs(measures) / np.where(surfaces > 0, surfaces, 1.0)
    flat = thicknesses <= FLAT * surfaces ** (1 / (dimension - 1)) + round_off(shapes.centres)
    if flat.all():
        listing.refuse(np.arange(count), f"has no {'area' if dimension == 2 else 'volume'}")
    counts = np.maximum(np.bincount(sides.cells, minlength=count), 1)
    sizes = Sizes(sum_by(sides.cells, shapes.centres.T, count).T / counts, thicknesses)

    inverted = (measures < 0) & ~flat
    if dimension == 3 and not untangled:
        signs = np.where(flat, 0.0, np.sign(measures))
        if len(folded := folded_cells(points, sides, shapes, sizes.centres, signs)):
            listing.refuse(folded, "is partly inverted: its faces pass through each other")
    _note_orientation(listing, sides, inverted, flips ^ inverted[sides.cells], notes)
    sides = sides.with_loops(turned(sides.loops, inverted[sides.cells]))
    if pinched := np.count_nonzero((corners[1] < corners[0]) & ~flat):
        notes.append(f"Removed the collapsed edges and faces of {counted(pinched, 'pinched cell')}.")
    if flat.any():
        notes.append(
            f"Dropped {counted(flat.sum(), 'flat cell')}, the first being {listing.name(flat.argmax())}."
        )
        sides = sides.take(np.flatnonzero(~flat[sides.cells]))
    return sides, sizes


def renumbered(loops: Ragged, numbers: Integers) -> Ragged:
    return Ragged(loops.offsets, numbers[loops.values])


def without_collapsed(sides: Sides, dimension: int) -> Sides:
    """Drop edges of no length, sides that enclose nothing, and a cell's sides that lie back to back."""
    if dimension == 3:
        sides = sides.with_loops(without_repeats(sides.loops))
    signs = signatures(sides.loops, dimension)
    keep, keys = signs != 0, np.abs(signs) ^ sides.cells
    if np.any(np.diff(np.sort(keys)) == 0):
        order = np.argsort(keys)
        first, second = order[:-1], order[1:]
        opposite = (signs[first] == -signs[second]) & (sides.cells[first] == sides.cells[second])
        keep[first[opposite]] = keep[second[opposite]] = False
    return sides if keep.all() else sides.take(np.flatnonzero(keep))


def _note_orientation(
    listing: Listing, sides: Sides, inverted: Booleans, flips: Booleans, notes: list[str]
) -> None:
    raw = listing.raw
    if raw.dimension == 2:
        if inverted.any():
            notes.append(f"Reversed {counted(inverted.sum(), 'clockwise cell')}.")
        return
    polyhedra = raw.by_place(lambda block: block.shape == "polyhedron")[listing.places] > 0
    wedges = raw.by_place(lambda block: block.shape == "wedge")[listing.places] > 0
    if faces := np.count_nonzero(flips & polyhedra[sides.cells]):
        notes.append(f"Turned {counted(faces, 'inward face')} outward.")
    # Formats disagree on how a wedge is numbered, so only the odd ones out are worth a word.
    odd = min(np.count_nonzero(wedges & inverted), np.count_nonzero(wedges & ~inverted))
    if cells := odd + np.count_nonzero(inverted & ~polyhedra & ~wedges):
        notes.append(f"Reordered the nodes of {counted(cells, 'cell')} numbered in mirror image.")
