"""Cases with exact solutions, on which to compare the error estimate with the true error.

The solutions do not change in time, so one step makes no error in time, and yet every term takes part.
"""

import itertools

import numpy as np

from parporo import Case, Mesh

SHAPES = ("cartesian", "simplex", "voronoi", "perturbed", "hanging")
ROCK = {"lame_lambda": 1.0, "shear_modulus": 1.0, "biot_coefficient": 1.0, "storage": 0.0, "mobility": 1.0}
WAVES = {
    2: {
        "displacement": ["0.2*sin(3*x*y + 2*y)", "0.2*cos(2*x**2 - 3*y + x*y)"],
        "pressure": "cos(2*(x**2 + y**2) + x*y)",
    },
    3: {
        "displacement": ["0.2*sin(2*x*y + 2*z)", "0.2*cos(2*y*z - 2*x)", "0.2*sin(2*z*x + y + 1)"],
        "pressure": "cos(x**2 + y**2 + z**2 + x*y)",
    },
}
# Fields without divergence.
EDDIES = {
    2: ["2*cos(3*x + 2*y) + x*sin(3*x*y)", "-3*cos(3*x + 2*y) - y*sin(3*x*y)"],
    3: ["sin(2*y + 2*z)", "cos(2*x*z + x)", "sin(2*x - y**2)"],
}
CONTRAST = 1e4
# The least exponent of the displacement at a free corner of 270 degrees, and Williams' ratio for it.
CORNER, CORNER_RATIO = 0.544483736782464, 0.543075578836737


def box_mesh(shape, dimension, count):
    if shape == "hanging":
        return boxes_mesh(dimension, count, split=lambda corner: corner.sum() < 0.4 * dimension * count)
    moved = {"shape": "cartesian", "perturbation": 0.15} if shape == "perturbed" else {"shape": shape}
    return {"cells": [count] * dimension, **moved}


def boxes_mesh(dimension, count, split=lambda corner: False, kept=lambda corner: True, shift=0.0):
    """Boxes of side 1 / count, chosen by their lowest corners' numbers. Those that are `split` are halved."""
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    unit = square if dimension == 2 else np.c_[np.tile(square, (2, 1)), np.repeat([0, 1], 4)]
    cells = []
    for corner in filter(kept, map(np.array, itertools.product(range(count), repeat=dimension))):
        cells += [2 * corner + child + unit for child in unit] if split(corner) else [2 * (corner + unit)]
    points, numbers = np.unique(np.concatenate(cells), axis=0, return_inverse=True)
    return Mesh(points / (2 * count) + shift, numbers.reshape(len(cells), -1))


def smooth(dimension):
    return {"material": ROCK, "exact": WAVES[dimension]}


def paper_weights(dimension):
    return smooth(dimension) | {"discretization": {"stabilization": 2.0, "penalty": 10.0}}


def heavy_weights(dimension):
    return smooth(dimension) | {"discretization": {"stabilization": 40.0}}


def light_weights(dimension):
    return smooth(dimension) | {"discretization": {"stabilization": 0.2}}


def pressure_alone(dimension):
    exact = WAVES[dimension] | {"displacement": [0] * dimension}
    return {"material": ROCK | {"biot_coefficient": 0.0, "storage": 1.0}, "exact": exact}


def undrained(dimension):
    exact = WAVES[dimension] | {"displacement": [f"0.02*({part})" for part in EDDIES[dimension]]}
    return {"material": ROCK | {"mobility": 1e-6, "storage": 0.1}, "exact": exact}


def incompressible(dimension):
    """Poisson's ratio is 0.4999."""
    exact = WAVES[dimension] | {"displacement": EDDIES[dimension]}
    return {"material": ROCK | {"lame_lambda": 4999.0}, "exact": exact}


def squeezed(dimension):
    """The same solid, forced to change its volume."""
    return smooth(dimension) | {"material": ROCK | {"lame_lambda": 4999.0}}


def contrast(dimension):
    """Beyond x = 0.5 the rock is stiffer and more permeable. Traction and flux are continuous there."""
    scale = f"where(x < 0.5, 1, {1 / CONTRAST})"
    waves = WAVES[dimension]
    exact = {
        "displacement": [f"{scale} * (x - 0.5) * 4*{part}" for part in waves["displacement"]],
        "pressure": f"{scale} * (x - 0.5) * 4*{waves['pressure']}",
    }
    stiff = ROCK | {"lame_lambda": CONTRAST, "shear_modulus": CONTRAST, "mobility": CONTRAST}
    return {"material": [ROCK, stiff | {"where": "x > 0.5"}], "exact": exact}


def flat(dimension):
    """Cells twenty times as wide as they are thick."""
    return smooth(dimension) | {"size": [1.0] * (dimension - 1) + [0.05]}


def rings(dimension):
    exact = WAVES[2] | {"displacement": ["0.2*x*sin(3*x*y + 2*y)", WAVES[2]["displacement"][1]]}
    return {"material": ROCK, "exact": exact, "axisymmetric": True}


def corner(dimension):
    """Williams' field at the inner corner of an L, and the pressure that goes as the radius to 2/3."""
    radius, angle = "sqrt(x**2 + y**2)", "atan2(y - x, -x - y)"
    kolosov, shear = 2.0, CORNER_RATIO * (CORNER + 1)
    along, across = (
        f"{radius}**{CORNER} * ({kolosov + sign * shear} * {wave}({CORNER}*{angle})"
        f" + {sign * CORNER} * {wave}({CORNER - 2}*{angle}))"
        for sign, wave in ((-1, "cos"), (1, "sin"))
    )
    exact = {
        "displacement": [f"-({along}) - ({across})", f"({across}) - ({along})"],
        "pressure": f"{radius}**(2/3) * cos(2/3*{angle})",
    }
    outer = "max(abs(x), abs(y)) > 0.499"
    boundary = [
        {"where": outer, "displacement": "exact", "pressure": "exact"},
        {"where": f"not ({outer})", "traction": "exact", "pressure": "exact"},
    ]
    return {"material": ROCK, "exact": exact, "boundary": boundary}


def corner_of_pressure(dimension):
    tables = corner(dimension)
    tables["exact"]["displacement"] = [0, 0]
    return tables | {"material": pressure_alone(dimension)["material"]}


def make_case(kind, shape, dimension, degree, count):
    tables = kind(dimension)
    if kind in (corner, corner_of_pressure):
        mesh = boxes_mesh(2, count, kept=lambda lowest: lowest.min() < count / 2, shift=-0.5)
    else:
        mesh = box_mesh(shape, dimension, count)
    for key in tables.keys() & {"size", "axisymmetric"}:
        mesh[key] = tables.pop(key)
    lower, upper = ([axis + end for axis in "xyz"[:dimension]] for end in ("min", "max"))
    held = {"on": lower, "displacement": "exact", "outflow": "exact"}
    tables.setdefault("boundary", [held, {"on": upper, "traction": "exact", "pressure": "exact"}])
    method = tables.pop("discretization", {}) | {"degree": degree}
    if "penalty" in method:  # Coercivity takes more at higher degrees.
        method["penalty"] *= degree**2
    solver = {"linear": "direct", "tolerance": 1e-11}
    return Case(mesh=mesh, discretization=method, time={"end": 1.0, "steps": 1}, solver=solver, **tables)
