"""Whether gluing a corner-point grid by position joins the cells that its pillars join."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers, look_up
from parporo.mesh.geometry import measure
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.mesh.repair.contact import Surface, find_contacts
from parporo.mesh.repair.glue import Joints
from parporo.mesh.repair.layers import BOTTOM, THROW, TOP
from parporo.mesh.repair.loops import edge_ends, edge_keys
from parporo.mesh.repair.orient import cell_measures
from parporo.mesh.repair.shapes import Shapes, length
from parporo.mesh.repair.sides import Sides, match

SLIVER = 0.1  # the share of a cell's side by which two ways of gluing it may differ and both be right


def has_deceptive_void(exact: Joints, unglued: Sides) -> bool:
    """Whether gluing by position would close a void in a column. This is far quicker than trying it.

    Between slanted pillars, the faces above and below a void are shifted sideways, so that their gap
    passes for that between two meshes of one curved surface.
    """
    pillars, lone = exact.listing.raw.pillars, np.flatnonzero(match(unglued, exact.listing) == OUTSIDE)
    assert pillars is not None
    surface = Surface(exact.points, unglued, lone, exact.sizes, exact.noise)
    cells = pillars.by_column(np.bincount(unglued.cells, minlength=len(pillars.columns)) > 0)
    successive = np.column_stack([cells[:-1], cells[1:]])[np.diff(pillars.columns[cells]) == 0]
    pairs = look_up(unglued.origins[surface.rows], (6 * successive + [BOTTOM, TOP]).ravel()).reshape(-1, 2)
    contacts = find_contacts(exact.points, surface, pairs[(pairs >= 0).all(axis=1)])
    return bool((contacts.touching & contacts.facing).any())


def same_contacts(one: Joints, other: Joints) -> bool:
    """Whether both keep the same cells and join them over the same areas, give or take slivers."""
    thicknesses, pillars = other.sizes.thicknesses, other.listing.raw.pillars
    assert pillars is not None
    if not np.array_equal(np.unique(one.sides.cells), np.unique(other.sides.cells)):
        return False
    (mine, areas), (theirs, other_areas) = _contact_areas(one), _contact_areas(other)
    pairs, inverse = np.unique(np.append(mine, theirs), return_inverse=True)
    differences = np.abs(np.bincount(inverse, np.append(areas, -other_areas)))
    first, second = edge_ends(pairs)
    steps = np.abs(pillars.indices[first] - pillars.indices[second])[:, :2].sum(axis=1)
    if not np.isin(pairs[steps > 1], theirs).all():  # columns that meet at a pillar alone
        return False
    widths = length(other.sizes.centres[:, first] - other.sizes.centres[:, second])
    closed = 2 * THROW * np.median(thicknesses[thicknesses > 0])  # a throw that `stacked` takes for rounding
    slivers = (SLIVER * np.minimum(thicknesses[first], thicknesses[second]) + closed) * widths
    return bool(
        np.all(differences <= slivers + SLIVER / 2 * np.bincount(inverse, np.append(areas, other_areas)))
    )


def keeps_volumes(mesh: FaceMesh, kept: Integers, exact: Joints, unglued: Sides) -> bool:
    """Whether the mesh's cells, the listed ones in `kept`, have about the volumes that their corners give."""
    volumes = cell_measures(unglued, Shapes.of(exact.points, unglued.loops), exact.listing.cell_count)[kept]
    return np.allclose(measure(mesh).cell_measures, volumes, rtol=SLIVER, atol=THROW * volumes.mean())


def _contact_areas(joints: Joints) -> tuple[Integers, Floats]:
    """The pairs of cells that share faces, as `edge_keys`, and the area that each pair shares."""
    sides, rows = joints.sides, np.flatnonzero(joints.partners > np.arange(len(joints.partners)))
    keys = edge_keys(sides.cells[rows], sides.cells[joints.partners[rows]])
    pairs, inverse = np.unique(keys, return_inverse=True)
    return pairs, np.bincount(inverse, Shapes.of(joints.points, sides.loops.take(rows)).measures)
