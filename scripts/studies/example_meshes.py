"""Write the mesh files that the examples come with.

scripts/python scripts/studies/example_meshes.py [FOLDER]
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers
from scripts.studies.common import plane_grids
from scripts.studies.common.field_grids import FieldGrid
from scripts.studies.common.runs import EXAMPLES


def gmsh_text(points: Floats, elements: list[tuple[int, ...]], groups: list[tuple[int, str]]) -> str:
    """`groups` are a dimension and a name each, and count from 1, as nodes do."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(groups))]
    lines += [f'{dimension} {row} "{name}"' for row, (dimension, name) in enumerate(groups, 1)]
    lines += ["$EndPhysicalNames", "$Nodes", str(len(points))]
    lines += [f"{row} " + " ".join(f"{x:.15g}" for x in point) for row, point in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [" ".join(map(str, (row, *element))) for row, element in enumerate(elements, 1)]
    return "\n".join([*lines, "$EndElements", ""])


def plane_text(points: Floats, cells: Iterable[Integers], digits: int = 4) -> str:
    """Triangles and quadrilaterals for Gmsh."""
    elements = [(len(nodes) - 1, 2, 1, 1, *nodes + 1) for nodes in cells]
    return gmsh_text(np.pad(points.round(digits) + 0.0, ((0, 0), (0, 1))), elements, [(2, "ground")])


def wellbore(radius: float = 0.108, sectors: int = 12) -> str:
    """A quarter of a disc of 50 radii. The rock that is drilled out is a fan of triangles."""
    points, cells = plane_grids.quarter_ring(radius * plane_grids.round_opening(1.5, 16, 50), sectors)
    fan = [np.array([len(points), sector, sector + 1]) for sector in range(sectors)]
    return plane_text(np.vstack([points, [0, 0]]), [*fan, *cells], digits=7)


def ball_octant(divisions: int = 6, radii: tuple[float, ...] = (0.35, 0.6, 0.8, 0.93, 1.0)) -> str:
    """An eighth of the unit ball for Gmsh: shells of prisms around tetrahedra, with the ball's volume."""
    places = [(i, j) for i in range(divisions + 1) for j in range(divisions + 1 - i)]
    number = {place: row for row, place in enumerate(places)}
    # Taking sines spaces the directions evenly along the octant's edges.
    directions = np.sin(np.pi / 2 / divisions * np.array([(i, j, divisions - i - j) for i, j in places]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    corners = [((i, j), (i + 1, j), (i, j + 1)) for i, j in places]
    corners += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in places]
    triangles = np.array([[number[c] for c in three] for three in corners if set(three) <= number.keys()])
    directions *= (np.pi / abs(np.linalg.det(directions[triangles])).sum()) ** (1 / 3)
    points = np.vstack([np.zeros(3), *(radius * directions for radius in radii)])
    shells = [triangles + 2 + shell * len(directions) for shell in range(len(radii))]
    # Gmsh's element type, the physical group twice, and the nodes.
    elements = [(2, 2, 1, 1, *nodes) for nodes in shells[-1]]
    elements += [(4, 2, 2, 2, 1, *nodes) for nodes in shells[0]]
    elements += [(6, 2, 2, 2, *nodes) for pair in pairwise(shells) for nodes in np.hstack(pair)]
    return gmsh_text(points, elements, [(2, "surface"), (3, "ball")])


class Buried(FieldGrid):
    """A rough sand between two layers of cap rock and two of base, in a box from 1000 to 1260 m down."""

    @cached_property
    def sand(self) -> FieldGrid:
        return FieldGrid(**asdict(self) | {"cells": (*self.cells[:2], self.cells[2] - 4)})

    @cached_property
    def pillars(self) -> np.ndarray:
        top, bottom = self.sand.pillars.transpose(2, 0, 1, 3)
        slopes = (bottom - top) / (bottom - top)[..., 2:]
        ends = np.stack([top + slopes * (depth - top[..., 2:]) for depth in (1000, 1260)], axis=2)
        ends[:, 0, :, 0], ends[:, -1, :, 0], ends[0, :, :, 1], ends[-1, :, :, 1] = 0, 1000, 0, 400
        return ends.round(self.digits)

    @cached_property
    def depths(self) -> np.ndarray:
        sand = self.sand.depths
        top, bottom, level = sand[0], sand[-1], np.ones_like(sand[0])
        cap, base = [1000 * level, top - 12, top - 12, top], [bottom, bottom + 12, bottom + 12, 1260 * level]
        return np.concatenate([cap, sand, base]).round(self.digits)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        ni, nj, nk = self.cells
        thicknesses = (self.depths[1::2] - self.depths[::2]).reshape(nk, nj, 2, ni, 2).max(axis=(2, 4))
        zones = np.repeat([1, 2, 3], [2, nk - 4, 2])[:, None, None] * np.ones((nj, ni))
        shale = {"PERMX": 1e-3, "PERMY": 1e-3, "PERMZ": 1e-3, "NTG": 1}
        return {"ACTNUM": 1.0 * (thicknesses > 0), "ROCKNUM": zones} | {
            name: np.pad(self.sand.arrays[name], ((2, 2), (0, 0), (0, 0)), constant_values=value)
            for name, value in shale.items()
        }


RESERVOIR = Buried(
    cells=(10, 3, 9),
    seed=178,
    spacing=(100, 400 / 3),
    thickness=9,
    depth=1095,
    dip=1.5,
    relief=5,
    contrast=0.5,
    taper=0.25,
    pinched=0.2,
    erosion=0.3,
    slant=0.35,
    skew=0.1,
    faults=2,
    throw=22,
    zigzag=1,
    permeability=30,
    spread=0.8,
    shale=0.3,
    digits=1,
)


def faulted_reservoir() -> str:
    return (
        "-- Written by scripts/studies/example_meshes.py. ROCKNUM: 1 cap rock, 2 sand, 3 base.\n"
        + RESERVOIR.deck()
    )


def mesh_files() -> dict[str, str]:
    """The text of each, by its name."""
    return {
        "octant.msh": ball_octant(),
        "reservoir.grdecl": faulted_reservoir(),
        "strip-footing.msh": plane_text(*plane_grids.under_footing(0.03, 1.4)),
        "staged-embankment.msh": plane_text(*plane_grids.embankment()),
        "slope.msh": plane_text(*plane_grids.slope(20, 12)),
        "wellbore.msh": wellbore(),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else EXAMPLES
    for name, text in mesh_files().items():
        (folder / name).write_text(text)
