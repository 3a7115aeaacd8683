"""Steady problems with known solutions, posed on a given mesh."""

from contextlib import closing

import numpy as np

FIELDS = ("displacement", "pressure")
MATERIAL = {
    "law": "linear",
    "lame_lambda": 2.0,
    "shear_modulus": 1.0,
    "biot_coefficient": 0.8,
    "storage": 0.1,
    "mobility": 1.0,
}
# Degree 1 reproduces these to round-off on any sound mesh, if its warped faces are split.
PATCH = {
    2: {"displacement": ["x*x + x*y", "y*y - 2*x*y"], "pressure": "x - 2*y"},
    3: {"displacement": ["x*x + y*z", "y*y - 2*x*z", "z*z + x*y"], "pressure": "x - 2*y + 3*z"},
}
# And these if they are kept whole.
LINEAR_PATCH = {
    2: PATCH[2] | {"displacement": ["x + 2*y", "3*y - x"]},
    3: PATCH[3] | {"displacement": ["x + 2*y - z", "3*y - x + z", "2*z + x - 2*y"]},
}
SMOOTH = {
    2: {"displacement": ["sin(2*x + y)", "cos(x - 2*y)"], "pressure": "sin(1 + 2*x - 1.3*y)"},
    3: {
        "displacement": ["sin(2*x + y - z)", "cos(x - 2*y + z)", "sin(1 - x + y + 2*z)"],
        "pressure": "sin(1 + 2*x - 1.3*y + 0.8*z)",
    },
}


def solve(comm, mesh, exact, **tables):
    """The summary of one step. Collective; `mesh` is taken from rank 0."""
    from parporo.case import build_case
    from parporo.simulation import Analysis

    settings = {
        "time": {"end": 1.0, "steps": 1},
        "material": [MATERIAL],
        "exact": exact,
        "solver": {"tolerance": 1e-11},
    }
    case = build_case(comm, settings | tables, mesh)
    with closing(Analysis(case.problem, case.mesh)) as simulation:
        simulation.run()
        return simulation.summary()


def relative_errors(summary):
    return np.array([summary["errors"][f"{name}_relative"] for name in FIELDS])


def patch_error(comm, mesh, warped_faces, **tables):
    """The larger relative error for the highest degree that those faces hold exactly."""
    exact = {"split": PATCH, "whole": LINEAR_PATCH}[warped_faces][mesh.dimension]
    summary = solve(comm, mesh, exact, discretization={"warped_faces": warped_faces}, **tables)
    return relative_errors(summary).max()


def convergence(comm, meshes, degree):
    """The relative errors on the last mesh, and their orders: the slope fitted to all the meshes.

    The mesh size is taken from the number of cells.
    """
    dimension = meshes[0].dimension
    runs = [solve(comm, mesh, SMOOTH[dimension], discretization={"degree": degree}) for mesh in meshes]
    errors = np.array([relative_errors(run) for run in runs])
    sizes = [mesh.cell_count ** (-1 / dimension) for mesh in meshes]
    return errors[-1], np.polyfit(np.log(sizes), np.log(errors), 1)[0]
