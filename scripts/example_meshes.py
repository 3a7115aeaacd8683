"""Write the two mesh files that the examples come with: scripts/python scripts/example_meshes.py [FOLDER]"""

from __future__ import annotations

import sys
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).resolve().parent.parent / "parporo" / "examples"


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


def faulted_reservoir() -> str:
    """A corner-point grid of cap rock, sand and base, cut by a dipping normal fault with a throw of 25 m."""
    xs = np.array([0, 140, 260, 340, 420, 500, 600, 760, 1000.0])
    ys = np.array([0, 80, 200, 400.0])
    upper = np.array([1000, 1060, 1090, 1100, 1120, 1140, 1150, 1180, 1260.0])
    lower = upper + np.array([0, *[25] * 7, 0])
    fault, zones = 5, (1, 1, 1, 2, 2, 3, 3, 3)
    columns, rows = len(xs) - 1, len(ys) - 1
    leans = 65 * np.interp(xs, [xs[0], xs[fault], xs[-1]], [0, 1, 0])
    pillars = [(x - lean, y, upper[0], x + lean, y, upper[-1]) for y in ys for x, lean in zip(xs, leans)]
    horizons = np.where(np.arange(2 * columns) < 2 * fault, upper[:, None], lower[:, None])
    depths = np.tile(horizons.repeat(2, axis=0)[1:-1], 2 * rows)
    lines = ["-- Written by scripts/example_meshes.py. ROCKNUM: 1 cap rock, 2 sand, 3 base."]
    lines += ["SPECGRID", f"{columns} {rows} {len(zones)} 1 F /", "COORD"]
    lines += [" ".join(f"{value:.12g}" for value in pillar) for pillar in pillars]
    lines += ["/", "ZCORN", *map(_runs, depths), "/"]
    lines += ["ROCKNUM", _runs(np.repeat(zones, columns * rows)), "/"]
    lines += ["FAULTS", f"'fault' {fault} {fault} 1 {rows} 1 {len(zones)} X /", "/", ""]
    return "\n".join(lines)


def _runs(values: np.ndarray) -> str:
    return " ".join(f"{len(list(run))}*{value:g}" for value, run in groupby(values))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else EXAMPLES
    (folder / "octant.msh").write_text(ball_octant())
    (folder / "reservoir.grdecl").write_text(faulted_reservoir())
