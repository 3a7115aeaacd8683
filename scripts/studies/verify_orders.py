#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The order in space of the paper's two errors, for every degree, mesh family, law and storage.

The solution is steady, so one step makes no time error, and yet every term of the scheme takes part. Prints
a Markdown table, and ends with status 1 if an order is short of k + 1. It may be run under mpiexec.
"""

import argparse
import itertools
import math
import sys
from contextlib import closing
from functools import partial

from parporo import stack

FIELDS = ("displacement", "pressure")
SHAPES = ("cartesian", "simplex", "voronoi")
# Boxes with their inner vertices moved, by the `discretization.warped_faces` that they take. Only in 3D.
PERTURBED = {"perturbed-whole": "whole", "perturbed-split": "split"}
PERTURBATION = 0.2
STORAGES = (0.0, 0.5)
# How far under k + 1 an order between two such coarse meshes may be.
SHORTFALL = 0.25

# Boxes along each axis of the two meshes, by dimension and degree.
SIZES = {
    (2, 1): (12, 24),
    (2, 2): (8, 16),
    (2, 3): (8, 16),
    (2, 4): (6, 12),
    (3, 1): (4, 6),
    (3, 2): (3, 5),
    (3, 3): (2, 3),
}
# These reach their order late.
LARGER_SIZES = {(3, 1, "cartesian"): (9, 12), (3, 1, "simplex"): (8, 11), (3, 1, "voronoi"): (5, 8)}
LARGER_SIZES |= {
    (3, degree, shape): sizes
    for degree, sizes in {1: (8, 12), 2: (4, 8), 3: (3, 6)}.items()
    for shape in PERTURBED
}

# Voigt's matrix of a triclinic solid: every strain gives every stress.
STIFFNESS = [
    [5.0, 1.4, 1.1, 0.2, -0.3, 0.4],
    [1.4, 4.0, 0.9, -0.2, 0.1, -0.3],
    [1.1, 0.9, 3.5, 0.3, 0.2, 0.1],
    [0.2, -0.2, 0.3, 1.2, 0.1, -0.1],
    [-0.3, 0.1, 0.2, 0.1, 1.0, 0.2],
    [0.4, -0.3, 0.1, -0.1, 0.2, 1.5],
]
LAWS = {
    "linear": {"lame_lambda": 2.0, "shear_modulus": 1.0},
    "hencky-mises": {"lame_lambda": "1 + exp(-dev)", "shear_modulus": "2 - exp(-dev)"},
    "damage": {"stiffness": STIFFNESS, "damage": "0.5 * stress_norm / (4 + stress_norm)"},
}
MOBILITY = [[1.0, 0.3, -0.2], [0.3, 0.6, 0.1], [-0.2, 0.1, 0.8]]

# The linear part keeps the strain from zero, where the damage law is not smooth.
EXACT = {
    2: {
        "displacement": ["0.6*x + 0.2*sin(x + 0.7*y)", "0.3*x + 0.2*cos(0.8*x - y)"],
        "pressure": "sin(1 + x - 1.3*y)",
    },
    3: {
        "displacement": [
            "0.6*x + 0.2*sin(x + 0.7*y - 0.5*z)",
            "0.3*x + 0.2*cos(0.8*x - y + 0.4*z)",
            "0.2*z + 0.2*sin(1 - 0.5*x + 0.6*y + z)",
        ],
        "pressure": "sin(1 + x - 1.3*y + 0.8*z)",
    },
}


def mixed_boundary(dimension):
    """Each field has Dirichlet data on some sides and Neumann data on the rest."""
    others = ["ymax", "zmin", "zmax"][: 2 * dimension - 3]
    return [
        {"on": "xmin", "displacement": "exact", "pressure": "exact"},
        {"on": "xmax", "traction": "exact", "pressure": "exact"},
        {"on": "ymin", "traction": "exact", "outflow": "exact"},
        {"on": others, "displacement": "exact", "outflow": "exact"},
    ]


def manufactured(dimension, degree, shape, law, storage, cells, height=1.0):
    """A case. Without storage it has the paper's boundary, which leaves the mean pressure free."""
    mobility = [row[:dimension] for row in MOBILITY[:dimension]]
    material = {"law": law, **LAWS[law], "biot_coefficient": 0.8, "storage": storage, "mobility": mobility}
    mesh = {"shape": shape, "cells": [cells] * dimension, "size": [1.0, 1.0, height][-dimension:]}
    discretization = {"degree": degree}
    if shape in PERTURBED:
        mesh |= {"shape": "cartesian", "perturbation": PERTURBATION}
        discretization["warped_faces"] = PERTURBED[shape]
    return {
        "mesh": mesh,
        "discretization": discretization,
        "time": {"end": 1.0, "steps": 1},
        "material": [material],
        "boundary": mixed_boundary(dimension) if storage else [],
        "exact": EXACT[dimension],
        # Round-off grows as cells flatten.
        "solver": {"tolerance": (1e-12 if dimension == 2 else 1e-10) / min(height, 1.0)},
    }


def errors(comm, settings):
    from parporo.case import build_case
    from parporo.simulation import Analysis

    case = build_case(comm, settings)
    with closing(Analysis(case.problem, case.mesh)) as simulation:
        simulation.run()
        return [simulation.summary()["errors"][field] for field in FIELDS]


def refine(comm, settings_of, sizes):
    """The two fields' orders, and their errors on the finer mesh. `settings_of` takes one of `sizes`."""
    coarse, fine = (errors(comm, settings_of(cells)) for cells in sizes)
    return [math.log(a / b) / math.log(sizes[1] / sizes[0]) for a, b in zip(coarse, fine)], fine


def orders(comm, settings_of, sizes):
    return refine(comm, settings_of, sizes)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, choices=(2, 3), default=(2, 3))
    parser.add_argument("--degrees", nargs="+", type=int, choices=(1, 2, 3, 4), default=(1, 2, 3, 4))
    parser.add_argument("--shapes", nargs="+", choices=(*SHAPES, *PERTURBED), default=(*SHAPES, *PERTURBED))
    parser.add_argument("--laws", nargs="+", choices=list(LAWS), default=list(LAWS))
    parser.add_argument(
        "--sizes", nargs=2, type=int, metavar="N", help="boxes along an axis, coarse and fine"
    )
    parser.add_argument("--height", type=float, default=1.0, help="of the unit box, to flatten its cells")
    parser.add_argument("--errors", action="store_true", help="add the errors on the finer mesh")
    arguments = parser.parse_args()
    stack.prepare()
    comm = stack.start()

    def show(*entries):
        if comm.rank == 0:
            print("| " + " | ".join(map(str, entries)) + " |", flush=True)

    columns = list(itertools.product(arguments.laws, STORAGES))
    show("d", "k", "mesh", "boxes", *(f"{law}, C₀ = {storage:g}" for law, storage in columns))
    show(*["---"] * (4 + len(columns)))
    short = False
    for dimension, degree, shape in itertools.product(
        arguments.dimensions, arguments.degrees, arguments.shapes
    ):
        if (dimension, degree) not in SIZES or (shape in PERTURBED and dimension == 2):
            continue
        sizes = arguments.sizes or LARGER_SIZES.get((dimension, degree, shape), SIZES[dimension, degree])
        entries = []
        for law, storage in columns:
            case = partial(manufactured, dimension, degree, shape, law, storage, height=arguments.height)
            observed, fine = refine(comm, case, sizes)
            short |= not all(order >= degree + 1 - SHORTFALL for order in observed)
            layout = "{:.2f} / {:.2f}" + " ({:.1e} / {:.1e})" * arguments.errors
            entries.append(layout.format(*observed, *fine))
        show(dimension, degree, shape, "{}, {}".format(*sizes), *entries)
    return int(short)


if __name__ == "__main__":
    sys.exit(main())
