"""The mesh's groups and cell arrays: those of its file, and the sides of its bounding box."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up
from parporo.errors import InputError
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.repair.cells import renumbered
from parporo.mesh.repair.loops import join, signatures
from parporo.mesh.repair.shapes import Shapes, round_off
from parporo.mesh.repair.sides import Listing, as_loops
from parporo.spelling import counted


def carry_over(
    mesh: FaceMesh, listing: Listing, kept: Integers, origins: Integers, renumbering: Integers
) -> None:
    """Fill in the mesh's regions, boundaries and cell data.

    kept: the listed cell that each cell of the mesh is.
    origins: (faces, 2), the listed sides that each face comes from; `OUTSIDE` where there is none.
    renumbering: for each of the file's points, the point that it was merged into.
    """
    raw = listing.raw
    for name, places in raw.groups.items():
        members = _members(places, raw.place_count, name, listing)
        if len(cells := np.flatnonzero(members[listing.places[kept]])):
            mesh.regions[name] = cells
    for name, values in raw.cell_data.items():
        mesh.cell_data[name] = _by_cell(np.asarray(values), name, listing)[kept]

    loops = renumbered(listing.sides.loops, renumbering)
    named = _sides_under_facets(listing, loops, renumbering, mesh.notes)
    for name, pairs in raw.side_groups.items():
        named[name] = np.append(named.get(name, np.empty(0, np.int64)), _numbered_sides(pairs, name, listing))
    for name, sides in named.items():
        members = np.zeros(len(loops) + 1, dtype=bool)  # the spare last entry answers for OUTSIDE
        members[sides] = True
        if len(faces := np.flatnonzero(members[origins[:, 0]] | members[origins[:, 1]])):
            mesh.boundaries[name] = faces
    for name, nodes in raw.node_groups.items():
        members = np.zeros(len(renumbering), dtype=bool)
        members[renumbering[_members(nodes, len(renumbering), name, listing)]] = True
        # A set of the same name that lists faces says more exactly what is meant.
        if name not in mesh.boundaries and len(faces := _faces_within(members, loops, origins)):
            mesh.boundaries[name] = faces

    _free_the_name_all(mesh.regions, np.arange(mesh.cell_count), mesh.notes)
    _free_the_name_all(mesh.boundaries, mesh.boundary_faces, mesh.notes)
    lost = {*raw.groups, *raw.side_groups, *raw.node_groups} - {*mesh.regions, *mesh.boundaries, "all"}
    if lost:
        mesh.notes.append(f"Ignored the groups that hold no cell or face: {', '.join(sorted(lost))}.")


def _members(items: Integers, count: int, name: str, listing: Listing) -> Booleans:
    items = np.asarray(items, dtype=np.int64)
    if np.any((items < 0) | (items >= count)):
        raise InputError(f"{listing.raw.source}: group '{name}' lists a cell or point that the mesh lacks")
    return np.bincount(items, minlength=count) > 0


def _by_cell(values: Floats, name: str, listing: Listing) -> Floats:
    if len(values) == listing.cell_count:
        return values
    if len(values) == listing.raw.place_count:
        return values[listing.places]
    raise InputError(
        f"{listing.raw.source}: cell array '{name}' has {len(values)} values for {listing.cell_count} cells"
    )


def _numbered_sides(pairs: Integers, name: str, listing: Listing) -> Integers:
    places, local = np.asarray(pairs, dtype=np.int64).reshape(-1, 2).T
    cells = look_up(listing.places, places)
    cells, local = cells[cells >= 0], local[cells >= 0]
    sides = np.searchsorted(listing.sides.cells, cells) + local
    wrong = (local < 0) | (sides >= np.searchsorted(listing.sides.cells, cells, side="right"))
    if wrong.any():
        listing.refuse(cells[wrong], f"lacks the side that group '{name}' names")
    return sides


def _sides_under_facets(
    listing: Listing, loops: Ragged, renumbering: Integers, notes: list[str]
) -> dict[str, Integers]:
    """By group, the sides on which its cells of one dimension less lie."""
    raw = listing.raw
    blocks = [(as_loops(block), places) for block, places in raw.placed_blocks(raw.dimension - 1)]
    if not blocks or not raw.groups:
        return {}
    facets, places = join([part for part, _ in blocks]), np.concatenate([places for _, places in blocks])
    facets = renumbered(facets, renumbering)
    sides = look_up(np.abs(signatures(loops, raw.dimension)), np.abs(signatures(facets, raw.dimension)))
    rows, strays = np.flatnonzero(sides >= 0), np.flatnonzero(sides < 0)
    sides = sides[rows]
    if len(strays):
        more_rows, more_sides = _nested(facets.take(strays), loops, len(renumbering), raw.dimension)
        rows, sides = np.append(rows, strays[more_rows]), np.append(sides, more_sides)
        if missed := len(strays) - len(np.unique(more_rows)):
            notes.append(f"Found no face under {counted(missed, 'lower-dimensional cell')}.")
    return {name: sides[np.isin(places[rows], members)] for name, members in raw.groups.items()}


def _nested(facets: Ragged, loops: Ragged, point_count: int, dimension: int) -> tuple[Integers, Integers]:
    """The pairs of a facet and a side such that one has all the nodes of the other."""
    from scipy.sparse import csr_array

    first, second = (
        csr_array((np.ones(len(part.values)), (part.rows, part.values)), (len(part), point_count)).sign()
        for part in (facets, loops)
    )
    shared = (first @ second.T).tocoo()
    fewest = np.minimum(np.diff(first.indptr)[shared.row], np.diff(second.indptr)[shared.col])
    nested = (shared.data == fewest) & (fewest >= dimension)
    return shared.row[nested], shared.col[nested]


def _faces_within(members: Booleans, loops: Ragged, origins: Integers) -> Integers:
    """The outer faces all of whose corners are members or, failing those, the inner ones."""
    strangers = np.concatenate([[0], np.cumsum(~members[loops.values])])
    within = np.append(np.diff(strangers[loops.offsets]) == 0, False)
    faces = np.flatnonzero(within[origins[:, 0]] | within[origins[:, 1]])
    outer = faces[origins[faces, 1] == OUTSIDE]
    return outer if len(outer) else faces


def _free_the_name_all(groups: dict[str, Integers], everything: Integers, notes: list[str]) -> None:
    members = groups.pop("all", everything)
    if not np.array_equal(members, everything):
        groups["all_in_file"] = members
        notes.append("Renamed the file's group 'all' to 'all_in_file', since it does not hold everything.")


def box_sides(mesh: FaceMesh) -> dict[str, Integers]:
    """`xmin` to `zmax`: the boundary faces on each side of the bounding box that has any."""
    faces = mesh.faces.take(mesh.boundary_faces)
    normals, corners = Shapes.of(mesh.points, faces).normals, mesh.points[faces.values]
    tolerance = 1e-6 * np.ptp(corners, axis=0).max() + round_off(corners)
    sides = {}
    for axis, letter in enumerate("xyz"[: mesh.dimension]):
        for sign, end in ((-1, "min"), (1, "max")):
            heights = sign * corners[:, axis]
            level = np.minimum.reduceat(heights, faces.offsets[:-1]) >= heights.max() - tolerance
            if len(found := mesh.boundary_faces[level & (sign * normals[axis] > 0.9)]):
                sides[letter + end] = found
    return sides
