"""Make each cell sound by itself: closed, facing outward, untangled and of some size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged
from parporo.mesh.geometry import sum_by
from parporo.mesh.repair.loops import signatures, spans, turned, without_repeats
from parporo.mesh.repair.orient import agree, cell_measures
from parporo.mesh.repair.shapes import Shapes, batches, cross, dot, length, plane_axes, round_off, turn, unit
from parporo.mesh.repair.sides import Listing, Sides, counted

FLAT = 1e-9  # a cell thinner than this share of its width has no inside


@dataclass(frozen=True)
class Sizes:
    """Of each listed cell: a point near its middle, (dimension, cells), and twice its measure over
    that of its surface, which is the thickness of a flat cell and a third of the side of a cube."""

    centres: Floats
    thicknesses: Floats


def sound_cells(
    points: Floats, renumbering: Integers, listing: Listing, noise: float, notes: list[str]
) -> tuple[Sides, Sizes]:
    """The outward sides of the cells that have an inside, with their nodes renumbered."""
    dimension, count = points.shape[1], listing.cell_count
    listed = listing.sides.with_loops(renumbered(listing.sides.loops, renumbering))
    if dimension == 2:
        outlines = Ragged.from_counts(np.bincount(listed.cells, minlength=count), listed.loops.values[::2])
        tangled = np.flatnonzero(_self_crossing(np.pad(points, ((0, 0), (0, 1))), outlines, noise))
    else:
        tangled = listed.cells[_self_crossing(points, listed.loops, noise)]
    if len(tangled):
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
    shapes = {shape: np.zeros(raw.place_count, dtype=bool) for shape in ("polyhedron", "wedge")}
    for block, places in zip(raw.blocks, raw.block_places(), strict=True):
        if block.shape in shapes:
            shapes[block.shape][places] = True
    polyhedra, wedges = (shapes[shape][listing.places] for shape in ("polyhedron", "wedge"))
    if faces := np.count_nonzero(flips & polyhedra[sides.cells]):
        notes.append(f"Turned {counted(faces, 'inward face')} outward.")
    # Formats disagree on how a wedge is numbered, so only the odd ones out are worth a word.
    odd = min(np.count_nonzero(wedges & inverted), np.count_nonzero(wedges & ~inverted))
    if cells := odd + np.count_nonzero(inverted & ~polyhedra & ~wedges):
        notes.append(f"Reordered the nodes of {counted(cells, 'cell')} numbered in mirror image.")


def _self_crossing(points: Floats, loops: Ragged, noise: float) -> Booleans:
    """Which loops cross themselves by more than rounding explains, seen along their normal."""
    crossing = np.zeros(len(loops), dtype=bool)
    for rows, _, arms in batches(points, loops):
        if arms.shape[1] < 4:
            continue
        edges = np.roll(arms, -1, axis=1) - arms
        triangles = cross(arms, edges)
        normals = triangles.sum(axis=1)
        # A loop that goes once round its centre without turning back is simple.
        simple = dot(triangles, normals[:, None]).min(axis=0) > 0
        if arms.shape[1] > 4:
            left = dot(cross(arms[:, :1], arms[:, 1:]), normals[:, None]) > 0
            simple &= ~(left[1:] & ~left[:-1]).any(axis=0)
        doubtful = np.flatnonzero(~simple)
        for span in spans(np.full(len(doubtful), arms.shape[1] ** 2)) if len(doubtful) else ():
            chosen = doubtful[span]
            crossing[rows[chosen]] = _edges_cross(arms[..., chosen], triangles[..., chosen], noise)
    return crossing


def _edges_cross(arms: Floats, triangles: Floats, noise: float) -> Booleans:
    normals = triangles.sum(axis=1)
    largest = np.take_along_axis(triangles, length(triangles).argmax(axis=0)[None, None], axis=1)[:, 0]
    # The two lobes of a bow tie may cancel, leaving no mean normal.
    normals = unit(np.where(length(normals) > 0.2 * length(largest), normals, largest))
    corners = np.einsum("aim,inm->anm", plane_axes(normals), arms)
    directions = unit(np.roll(corners, -1, axis=1) - corners)
    lefts = turn(directions[:, :, None], corners[:, None] - corners[:, :, None])  # edge, corner, loop
    following = np.roll(lefts, -1, axis=1)
    margin = 2 * noise + 1e-7 * length(arms).max(axis=0)
    straddles = (np.minimum(lefts, following) < -margin) & (np.maximum(lefts, following) > margin)
    return (straddles & straddles.transpose(1, 0, 2)).any(axis=(0, 1))
