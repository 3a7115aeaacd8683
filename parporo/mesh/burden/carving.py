"""Polyhedra that are cut by planes and merged again.

A face is a bag of directed edges, so it may have holes or several parts. The face that a cut makes is
whatever closes the cell's lower half, edge by edge. So cells stay closed whatever rounding does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Booleans, Floats, Integers, Ragged, look_up, lowest_connected
from parporo.mesh.mesh import FaceMesh
from parporo.mesh.repair.loops import edge_ends, edge_keys, edges_of, trace
from parporo.mesh.repair.overlay import with_holes_bridged


@dataclass
class Carving:
    """edges: (edges, 3), the face of each and the points at which it starts and ends.

    face_cells: as in a `FaceMesh`. Negative cells are never cut or merged.
    sheets: for each face, the first face or the cut that it is a part of; `normals` has a row for each sheet.
    tolerance: points that are as near as this to a plane lie on it.
    """

    points: Floats
    edges: Integers
    face_cells: Integers
    sheets: Integers
    normals: Floats
    tolerance: float

    def cut(self, cells: Integers, uppers: Integers, axis: int, levels: Floats) -> None:
        """What lies beyond its level in each of `cells` becomes the cell in `uppers`.

        Where two of the cells share an edge that a level crosses, they must have the same level.
        """
        places = look_up(cells, self.face_cells.ravel())
        self._split_edges(axis, np.append(levels, np.nan)[places])
        parents = self._split_faces(axis, np.append(levels, np.nan)[places])
        places = places.reshape(-1, 2)[parents].ravel()

        sides, ends, signs = self._signs(axis, np.append(levels, np.nan)[places])
        heights = np.bincount(sides, signs[:, 0], len(places))
        outward = np.outer(self.normals[self.sheets, axis], [1, -1]).ravel()
        above = (places >= 0) & np.where(heights == 0, outward < 0, heights > 0)
        self.face_cells[above.reshape(-1, 2)] = uppers[places[above]]

        rim = ~signs.any(axis=1) & ~above[sides]
        lids = net_edges(np.column_stack([places[sides[rim]], _outward(sides, ends)[rim, ::-1]]))
        self.edges = np.concatenate([self.edges, lids + [len(self.sheets), 0, 0]])
        self.face_cells = np.concatenate([self.face_cells, np.column_stack([cells, uppers])])
        distinct, sheets = np.unique(levels, return_inverse=True)
        self.sheets = np.append(self.sheets, len(self.normals) + sheets)
        self.normals = np.concatenate([self.normals, np.tile(np.eye(3)[axis], (len(distinct), 1))])

    def rename(self, names: Integers) -> None:
        """Give each cell a new number. Those with the same one merge, and so do their faces on one sheet."""
        cells = np.where(self.face_cells < 0, self.face_cells, names[np.maximum(self.face_cells, 0)])
        faces, numbers = np.unique(np.column_stack([self.sheets, cells]), axis=0, return_inverse=True)
        edges = self.edges[(cells[:, 0] != cells[:, 1])[self.edges[:, 0]]]
        edges[:, 0] = numbers.ravel()[edges[:, 0]]
        self.edges, self.sheets, self.face_cells = net_edges(edges), faces[:, 0], faces[:, 1:]

    def straighten(self, fixed: int) -> None:
        """Remove the points, from number `fixed` on, that merging has left in the middle of one edge."""
        keys = np.unique(edge_keys(self.edges[:, 1], self.edges[:, 2]))
        idle = np.bincount(np.concatenate(edge_ends(keys)), minlength=len(self.points)) == 2
        idle[:fixed] = False
        loops, faces = trace(*self.edges.T)
        kept = ~idle[loops.values]
        loops = Ragged.from_counts(np.bincount(loops.rows[kept], minlength=len(loops)), loops.values[kept])
        self.edges = net_edges(bag(loops, faces))

    def polygons(self) -> FaceMesh:
        """Make each face one loop, and number the cells that are left from 0. Gives them as a mesh."""
        loops, faces = trace(*self.edges.T)
        loops, faces = with_holes_bridged(self.points, loops, faces, self.normals[self.sheets].T)
        self.edges = bag(loops, np.arange(len(loops)))
        self.sheets, self.face_cells = self.sheets[faces], self.face_cells[faces]
        present, self.face_cells[self.face_cells >= 0] = np.unique(
            self.face_cells[self.face_cells >= 0], return_inverse=True
        )
        return FaceMesh(self.points, loops, self.face_cells, len(present))

    def separate(self) -> Integers:
        """After `polygons`, make each closed piece of a cell a cell. Gives the former cell of each."""
        cells = self.face_cells.ravel()
        sides, ends = self._sides(cells >= 0)
        keys = edge_keys(*ends.T)
        order = np.lexsort([keys, cells[sides]])
        sides, ends, keys = sides[order], ends[order], keys[order]
        same = (np.diff(keys) == 0) & (np.diff(cells[sides]) == 0)
        # Pieces that only touch along an edge stay apart, if they close without each other.
        lone = same & ~np.append(False, same[:-1]) & ~np.append(same[1:], False)
        pieces = lowest_connected(len(cells), sides[:-1][lone], sides[1:][lone])
        gaping = net_edges(np.column_stack([pieces[sides], _outward(sides, ends)]))
        keys = edge_keys(gaping[:, 1], gaping[:, 2])
        order = np.lexsort([keys, cells[gaping[:, 0]]])
        keys, gaping = keys[order], gaping[order, 0]
        same = (np.diff(keys) == 0) & (np.diff(cells[gaping]) == 0)
        pieces = lowest_connected(len(cells), gaping[:-1][same], gaping[1:][same])[pieces]
        firsts, numbers = np.unique(pieces[cells >= 0], return_inverse=True)
        former = cells[firsts]
        self.face_cells[self.face_cells >= 0] = numbers
        return former

    def _sides(self, chosen: Booleans) -> tuple[Integers, Integers]:
        """For each edge of the chosen sides, its side as `2 * face + side`, and its two points."""
        rows, hands = np.nonzero(chosen.reshape(-1, 2)[self.edges[:, 0]])
        return 2 * self.edges[rows, 0] + hands, self.edges[rows, 1:]

    def _signs(self, axis: int, levels: Floats) -> tuple[Integers, Integers, Integers]:
        """`_sides` of those that have a level, and on which hand of it each point is."""
        sides, ends = self._sides(~np.isnan(levels))
        return sides, ends, self._hands(ends, axis, levels[sides])

    def _hands(self, ends: Integers, axis: int, levels: Floats) -> Integers:
        heights = self.points[ends, axis] - levels[:, None]
        return (heights > self.tolerance).astype(np.int8) - (heights < -self.tolerance)

    def _split_edges(self, axis: int, levels: Floats) -> None:
        sides, ends, signs = self._signs(axis, levels)
        crossing = signs[:, 0] * signs[:, 1] < 0
        keys, firsts = np.unique(edge_keys(*ends[crossing].T), return_index=True)
        start, end = (self.points[numbers] for numbers in edge_ends(keys))
        level = levels[sides[crossing][firsts]]
        made = start + ((level - start[:, axis]) / (end - start)[:, axis])[:, None] * (end - start)
        made[:, axis] = level
        found = look_up(keys, edge_keys(self.edges[:, 1], self.edges[:, 2]))
        halves = self.edges[found >= 0]
        halves[:, 1] = self.edges[found >= 0, 2] = len(self.points) + found[found >= 0]
        self.points, self.edges = np.concatenate([self.points, made]), np.concatenate([self.edges, halves])

    def _split_faces(self, axis: int, levels: Floats) -> Integers:
        """Gives the face that each face was."""
        sides, _, signs = self._signs(axis, levels)
        below, above = (np.bincount(sides, signs[:, 0] == sign, len(levels)) > 0 for sign in (-1, 1))
        face_levels = np.fmax(*np.where(below & above, levels, np.nan).reshape(-1, 2).T)
        split = ~np.isnan(face_levels)
        edges = self.edges[split[self.edges[:, 0]]]
        signs = self._hands(edges[:, 1:], axis, face_levels[edges[:, 0]])
        upper = (signs > 0).any(axis=1)
        seams = self._seams(edges, signs, axis)
        lower, upper = np.vstack([edges[~upper], seams[:, [0, 2, 1]]]), np.vstack([edges[upper], seams])
        upper[:, 0] = (len(split) + np.cumsum(split) - 1)[upper[:, 0]]
        self.edges = np.concatenate([self.edges[~split[self.edges[:, 0]]], net_edges(lower), upper])
        parents = np.append(np.arange(len(split)), np.flatnonzero(split))
        self.face_cells, self.sheets = self.face_cells[parents], self.sheets[parents]
        return parents

    def _seams(self, edges: Integers, signs: Integers, axis: int) -> Integers:
        """The edges along a plane that close the upper halves of faces."""
        rows, ends = np.nonzero(signs == 0)
        keys, places = np.unique(
            edges[rows, 0] * len(self.points) + edges[rows, 1 + ends], return_inverse=True
        )
        arrivals = np.bincount(places, (signs[rows, 1 - ends] > 0) * (2 * ends - 1)).astype(np.int64)
        faces, points = np.divmod(keys, len(self.points))
        directions = np.cross(self.normals[self.sheets[faces]], np.eye(3)[axis])
        order = np.lexsort([np.einsum("ij,ij->i", self.points[points] - self.points[0], directions), faces])
        faces, points, flows = faces[order], points[order], np.cumsum(arrivals[order])
        rows = np.repeat(np.arange(len(flows)), np.abs(flows))
        forward = flows[rows] > 0
        return np.column_stack([faces[rows], points[rows + ~forward], points[rows + forward]])


def bag(loops: Ragged, faces: Integers) -> Integers:
    """The edges of loops that belong to the given faces, as `Carving.edges`."""
    return np.column_stack([faces[loops.rows], *edges_of(loops)])


def net_edges(edges: Integers) -> Integers:
    """The same edges, less the pairs that run both ways in one face."""
    keys = edge_keys(edges[:, 1], edges[:, 2])
    order = np.lexsort([keys, edges[:, 0]])
    edges, keys = edges[order], keys[order]
    fresh = (np.diff(keys, prepend=-1) != 0) | (np.diff(edges[:, 0], prepend=-1) != 0)
    sums = np.bincount(np.cumsum(fresh) - 1, np.sign(edges[:, 2] - edges[:, 1])).astype(np.int64)
    rows, rising = np.repeat(np.flatnonzero(fresh), np.abs(sums)), np.repeat(sums > 0, np.abs(sums))
    low, high = edge_ends(keys[rows])
    return np.column_stack([edges[rows, 0], np.where(rising, low, high), np.where(rising, high, low)])


def _outward(sides: Integers, ends: Integers) -> Integers:
    """The edges' two points in the order that their side's cell sees them."""
    return np.where(sides[:, None] % 2 == 1, ends[:, ::-1], ends)
