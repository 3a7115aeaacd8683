"""A case whose solution is known, and lies in the discrete spaces."""

import numpy as np

import parporo

MATERIAL = {"lame_lambda": 2.0, "shear_modulus": 1.5, "storage": 0.1, "mobility": 0.5}


def displacement(x, y, t):
    return [t * x * y, t * (x**2 - y)]


def pressure(x, y, t):
    return t * (1 + x - 2 * y)


def patch(mesh=None, **tables):
    """Quadratic displacement and linear pressure, which degree 1 reproduces."""
    return parporo.Case(
        **{
            "mesh": mesh or parporo.Mesh.box([3, 2]),
            "time": {"end": 1, "steps": 2, "scheme": "bdf2"},
            "material": MATERIAL,
            "exact": {"displacement": ["t*x*y", "t*(x**2 - y)"], "pressure": "t*(1 + x - 2*y)"},
            "solver": {"tolerance": 1e-11},
        }
        | tables
    )


def column(**material):
    """A drained unit column under a unit load, on rollers."""
    return parporo.Case(
        mesh={"cells": [1, 4]},
        time={"end": 1, "steps": 1},
        material={"biot_coefficient": 0, "storage": 1, "mobility": 1} | material,
        boundary=[
            parporo.Boundary(on=["xmin", "xmax", "ymin"], normal_displacement=0),
            parporo.Boundary(on="ymax", normal_stress=-1, pressure=0),
        ],
        solver={"tolerance": 1e-11},
    )


def assert_is_patch(solution, time):
    points = np.random.default_rng(0).random((7, 2))
    assert solution.time == time
    np.testing.assert_allclose(solution.evaluate("pressure", points), pressure(*points.T, time), atol=1e-8)
    np.testing.assert_allclose(
        solution.evaluate("displacement", points).T, displacement(*points.T, time), atol=1e-8
    )
