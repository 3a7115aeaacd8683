#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The error of the subsidence over a grid so large that its burden is coarser than it, against Geertsma.

The deck has 50 x 50 slightly warped cells of 160 m, and is 50 m thick. A square in its middle is depleted by
10 MPa. The errors are over the central subsidence: at the centre, and the largest on the surface.
"""

import argparse
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from parporo import Case, Simulation
from parporo.mesh.burden import surround
from scripts.studies.common.runs import positive, table

CELLS, WIDTH, THICKNESS, DROP, YOUNG, POISSON = 50, 160.0, 50.0, 1e7, 1e10, 0.25
MIDDLE, HALF = CELLS * WIDTH / 2, 6 * WIDTH
FAR = 15e3  # to the rollers
WARP = 0.1  # in metres, enough to make the faces those of a real deck


def geertsma(x, y, cover):
    """The subsidence is in proportion to the solid angle of the depleted square."""
    depth, angle = cover + THICKNESS / 2, 0.0
    for along in (HALF - x, HALF + x):
        for across in (HALF - y, HALF + y):
            angle += np.arctan(along * across / (depth * np.sqrt(along**2 + across**2 + depth**2)))
    return (1 + POISSON) * (1 - 2 * POISSON) / YOUNG * DROP * THICKNESS * angle / np.pi


def deck(cover):
    lines = np.arange(CELLS + 1)
    pillars = [(x, y, 0, x, y, 2 * cover) for y in WIDTH * lines for x in WIDTH * lines]
    corners = np.repeat(lines, 2)[1:-1]
    top = cover + WARP * (-1) ** (corners + corners[:, None])
    tables = {"SPECGRID": [CELLS, CELLS, 1], "COORD": pillars, "ZCORN": [top, top + THICKNESS]}
    return "".join(f"{key}\n{' '.join(map(str, np.ravel(values)))} /\n" for key, values in tables.items())


def measure(cover, degree, path):
    path.write_text(deck(cover))
    rock = {"young_modulus": YOUNG, "poisson_ratio": POISSON, "mobility": 1e-20}
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-3 * HALF, 3 * HALF, 41)] * 2))
    case = Case(
        mesh={"file": str(path), "burden": {"surface": 0, "below": FAR, "sides": FAR}},
        discretization={"degree": degree},
        time={"end": 1.0, "steps": 1},
        # So much storage that the source sets the pressure.
        material=[
            rock | {"biot_coefficient": 0, "storage": 1e9},
            rock | {"biot_coefficient": 1, "storage": 1, "region": "reservoir"},
        ],
        load={"source": f"-{DROP} * (abs(x - {MIDDLE}) < {HALF}) * (abs(y - {MIDDLE}) < {HALF})"},
        boundary=[{"on": ["xmin", "xmax", "ymin", "ymax", "zmin"], "normal_displacement": 0}],
    )
    with Simulation(case) as simulation:
        simulation.run()
        points = np.column_stack([x + MIDDLE, y + MIDDLE, 0 * x])
        found = -simulation.solution.evaluate("displacement", points)[:, 2]
        cells = simulation.summary()["mesh"]["cells"]
    errors = (found - geertsma(x, y, cover)) / geertsma(0, 0, cover)
    return {
        "cover": cover,
        "degree": degree,
        "burden's cells": cells - CELLS**2,
        "at the centre": f"{errors[len(errors) // 2]:.1%}",
        "largest": f"{abs(errors).max():.1%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("covers", nargs="*", type=float, default=[1700, 400], help="in metres")
    parser.add_argument("--degree", type=positive, default=1)
    parser.add_argument("--boxes", type=positive, default=surround.SMALL_BUDGET, help="for a finer burden")
    arguments = parser.parse_args()
    with patch.object(surround, "SMALL_BUDGET", arguments.boxes), tempfile.TemporaryDirectory() as folder:
        print(
            table(
                [measure(cover, arguments.degree, Path(folder, "flat.grdecl")) for cover in arguments.covers]
            )
        )


if __name__ == "__main__":
    main()
