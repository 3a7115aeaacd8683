"""Turn sides that touch without sharing their nodes into interior faces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers, Ragged, look_up
from parporo.mesh.mesh import OUTSIDE
from parporo.mesh.repair import imprint
from parporo.mesh.repair.cells import Sizes, renumbered, without_collapsed
from parporo.mesh.repair.contact import Contacts, Surface, find_contacts
from parporo.mesh.repair.loops import signatures
from parporo.mesh.repair.overlay import overlay
from parporo.mesh.repair.seams import cut_seams
from parporo.mesh.repair.sides import Listing, Sides, match
from parporo.spelling import counted, describe_point


@dataclass
class Joints:
    """Outward sides with their partners, and for each of the file's points the one it has become."""

    points: Floats
    sides: Sides
    partners: Integers
    renumbering: Integers
    listing: Listing
    sizes: Sizes
    noise: float

    def glue(self, notes: list[str]) -> None:
        if self.points.shape[1] == 3:
            self._halve_quadrilaterals(notes)
        surface, contacts = self._first_contacts()
        if contacts.touching.any():
            self._intersect(surface, contacts, notes)
            surface, contacts = self._contacts()
        if contacts.facing.any():
            where = _describe(surface, contacts)
            notes.append(f"Could not glue {where}: they stay a sealed, traction-free crack.")

    def glue_along_pillars(self, owners: Integers, notes: list[str]) -> None:
        """For a `Stack`, whose `owners` give the pillar of each point."""
        lone = np.flatnonzero(self.partners == OUTSIDE)
        former = self.sides.origins[lone]
        self.points, sides = cut_seams(self.points, owners, self.sides, lone, self.listing)
        if sides is not self.sides:
            self._replace(sides)
            self._note_glued(former, "", notes)

    def leave_open(self, notes: list[str]) -> Integers:
        """Only say where gluing would have acted. Gives the cells along those slits."""
        surface, contacts = self._first_contacts()
        if contacts.facing.any():
            notes.append(f"As mesh.glue is false, left a slit between {_describe(surface, contacts)}.")
        return surface.cells[contacts.pairs[contacts.touching]].ravel()

    def _first_contacts(self) -> tuple[Surface, Contacts]:
        """Slight overlaps show how coarsely the file is rounded, and so which gaps are rounding too."""
        surface, contacts = self._contacts()
        if 3 * contacts.intrusion <= self.noise:
            return surface, contacts
        self.noise = 3 * contacts.intrusion
        return self._contacts()

    def _contacts(self) -> tuple[Surface, Contacts]:
        lone = np.flatnonzero(self.partners == OUTSIDE)
        surface = Surface(self.points, self.sides, lone, self.sizes, self.noise)
        return surface, find_contacts(self.points, surface)

    def _replace(self, sides: Sides) -> None:
        self.sides = without_collapsed(sides, self.points.shape[1])
        self.partners = match(self.sides, self.listing)

    def _halve_quadrilaterals(self, notes: list[str]) -> None:
        """Cut each quadrilateral that meets two triangles on its own nodes, however warped it is."""
        loops, lone = self.sides.loops, self.partners == OUTSIDE
        triangles, rows = (np.flatnonzero(lone & (loops.counts == count)) for count in (3, 4))
        if not len(triangles) or not len(rows):
            return
        cuts = np.array([[[0, 1, 2], [2, 3, 0]], [[1, 2, 3], [3, 0, 1]]])
        halves = loops.take(rows).values.reshape(-1, 4)[:, cuts]
        wanted = -signatures(Ragged.from_table(halves.reshape(-1, 3)), 3)
        found = look_up(signatures(loops.take(triangles), 3), wanted).reshape(-1, 2, 2)
        found = (found >= 0) & (self.sides.cells[triangles[found]] != self.sides.cells[rows, None, None])
        met = np.flatnonzero(found.all(axis=2).any(axis=1))
        if len(met):
            pieces = halves[met, found[met].all(axis=2).argmax(axis=1)].reshape(-1, 3)
            self._replace(self.sides.cut(np.repeat(rows[met], 2), Ragged.from_table(pieces)))
            notes.append(f"Glued {counted(len(met), 'quadrilateral')} to two triangles each.")

    def _intersect(self, surface: Surface, contacts: Contacts, notes: list[str]) -> None:
        pairs, dimension = contacts.pairs[contacts.touching], self.points.shape[1]
        moved, roots = imprint.merge_nodes(self.points, surface, pairs)
        if merged := np.count_nonzero(roots != np.arange(len(roots))):
            shift = np.linalg.norm(moved[roots] - self.points, axis=1).max()
            notes.append(
                f"Merged {counted(merged, 'nearly duplicate point')}, moving none by over {shift:.2g}."
            )
        self.points, self.renumbering = moved, roots[self.renumbering]
        sides = self.sides.with_loops(renumbered(self.sides.loops, roots))

        signs = signatures(sides.loops.take(surface.rows), dimension)
        pending = (signs != 0) & (look_up(signs, -signs) < 0)
        pending = pending[pairs].all(axis=1)
        if pending.any():
            pairs, gap = pairs[pending], contacts.gaps[contacts.touching][pending].max()
            former = sides.origins[surface.rows[np.unique(pairs)]]
            if dimension == 2:
                sides = sides.cut(*imprint.split_segments(self.points, sides.loops, surface, pairs))
            else:
                views = imprint.common_views(self.points, surface, pairs)
                loops = imprint.add_hanging_nodes(self.points, sides.loops, surface, pairs)
                self.points, loops = imprint.add_crossings(self.points, loops, surface, pairs, views)
                sides = sides.with_loops(loops).cut(*overlay(self.points, loops, surface, pairs, views))
        self._replace(sides)
        if pending.any():
            across = f", across gaps and overlaps of up to {gap:.2g}" if gap > 4 * surface.floor else ""
            self._note_glued(former, across, notes)

    def _note_glued(self, former: Integers, across: str, notes: list[str]) -> None:
        glued = np.isin(self.sides.origins, former) & (self.partners != OUTSIDE)
        if glued.any():
            count = len(np.unique(self.sides.origins[glued]))
            made = counted(glued.sum() // 2, "interior face")
            notes.append(
                f"Glued {count} non-matching faces into {made}{across}; "
                "set mesh.glue = false if a slit was meant."
            )


def _describe(surface: Surface, contacts: Contacts) -> str:
    pairs, gaps = contacts.pairs[contacts.facing], contacts.gaps[contacts.facing]
    where = describe_point(surface.shapes.centres[:, pairs[gaps.argmax(), 0]])
    apart = f"are up to {gaps.max():.2g} apart" if gaps.max() > 4 * surface.floor else "touch"
    return f"{len(np.unique(pairs))} boundary faces that {apart}, as at {where}"
