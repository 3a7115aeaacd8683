"""What the peers' scripts share: their command line, the mesh perturbation and the step control.

Each script solves one workload with Taylor-Hood elements, tuned for speed, and prints one line of JSON.
They run in the peer's own environment, started by scripts/studies/benchmark.py.
"""

import argparse
import json
import math
import resource
from pathlib import Path

import numpy as np

# The footing of parporo/examples/footing.toml.
YOUNG, POISSON, MOBILITY, LOAD, FOOTING_END = 3e4, 0.2, 1e-4, -1e3, 0.1
SHEAR = YOUNG / (2 + 2 * POISSON)
LAME = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
PRESSURE_UNIT = LAME + 2 * SHEAR  # solving for p over this gives both block rows a like size
# W3 gives it a Mohr-Coulomb law, and raises its load from zero. The angles are in degrees.
COHESION, FRICTION_ANGLE, DILATION_ANGLE = 125.0, 30.0, 30.0


def read_arguments():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cells", type=int, help="along each side of a box")
    parser.add_argument("--mesh", type=Path, help="simplices from gmsh_mesher.py, for DOLFINx")
    parser.add_argument("--case", type=Path, help="the case file of a workload of waves")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--degree", type=int, default=1, help="of the pressure")
    parser.add_argument("--solver", choices=["multigrid", "direct"], default="multigrid", help="in 3D")
    parser.add_argument("--scheme", choices=["euler", "bdf2"], default="euler", help="the 2D workload only")
    parser.add_argument("--perturbation", type=float, default=0.0)
    parser.add_argument("--tolerance", type=float, default=1e-8)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--points", type=json.loads, default=[], help="where to report the last state, in JSON"
    )
    return parser.parse_args()


def perturber(cells, dimension, fraction):
    """A function that shifts each coordinate of interior lattice vertices by up to `fraction` of a cell."""
    shifts = np.zeros((cells + 1,) * dimension + (dimension,))
    interior = shifts[(slice(1, -1),) * dimension]
    interior[:] = np.random.default_rng(0).uniform(-fraction, fraction, interior.shape) / cells
    return lambda points: points + shifts[tuple(np.rint(np.transpose(points) * cells).astype(int))]


def extrapolate(past):
    """The polynomial through the states `past`, newest first, one step further."""
    return sum((-1) ** j * math.comb(len(past), j + 1) * state for j, state in enumerate(past))


def history(past, scheme):
    """(theta, known) of the next step, whose mass balance reads content(new - known) + theta dt flow = 0."""
    if scheme == "euler" or len(past) == 1:
        return 1.0, past[0]
    return 2 / 3, (4 * past[0] - past[1]) / 3


class LaggedNewton:
    """Newton's method that keeps a factorised Jacobian from step to step while it serves."""

    SLOW_STEP, LEAST_AGE, STUCK, LIMIT = 2, 15, 6, 40

    def __init__(self, residual_norm, factorise, correct):
        self.residual_norm, self.factorise, self.correct = residual_norm, factorise, correct
        self.stale, self.age, self.solves = True, 0, 0

    def solve(self, goal):
        self.age += 1
        for iteration in range(self.LIMIT):
            # Always correct once: that keeps the extrapolation clean.
            if self.residual_norm() <= goal and iteration:
                self.stale = iteration >= self.SLOW_STEP and self.age >= self.LEAST_AGE
                return
            if self.stale or iteration == self.STUCK:
                self.factorise()
                self.stale, self.age = False, 0
            self.correct()
            self.solves += 1
        raise RuntimeError("Newton's method did not converge")


def peak_memory():
    """Of this process, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
