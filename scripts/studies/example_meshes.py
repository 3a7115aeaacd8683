"""Write the two mesh files that the examples come with.

scripts/python scripts/studies/example_meshes.py [FOLDER]
"""

from __future__ import annotations

import sys
from dataclasses import asdict
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from scripts.studies.common.field_grids import FieldGrid
from scripts.studies.common.runs import EXAMPLES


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
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    lines += ["$PhysicalNames", "2", '2 1 "surface"', '3 2 "ball"', "$EndPhysicalNames"]
    lines += ["$Nodes", str(len(points))]
    lines += [f"{row} " + " ".join(f"{x:.15g}" for x in point) for row, point in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [" ".join(map(str, (row, *element))) for row, element in enumerate(elements, 1)]
    return "\n".join([*lines, "$EndElements", ""])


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


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else EXAMPLES
    (folder / "octant.msh").write_text(ball_octant())
    (folder / "reservoir.grdecl").write_text(faulted_reservoir())
