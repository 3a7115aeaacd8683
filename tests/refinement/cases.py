"""Small cases whose error gathers in a few places."""

import numpy as np

import parporo

# Williams's exponent for a free corner of 270 degrees: sin(3πλ/2) = λ.
EXPONENT = 0.544483736782464


def l_shape(degree, **refine):
    """Three quarters of a square, displaced as the corner's symmetric singular solution, with κ = 1.8."""
    ticks = np.linspace(-1, 1, 5)
    points = np.array([(x, y) for y in ticks for x in ticks])
    corners = [5 * row + column for row in range(4) for column in range(4) if row > 1 or column > 1]
    mesh = parporo.Mesh(points, [[n, n + 1, n + 6, n + 5] for n in corners])
    a, half = EXPONENT, 0.75 * np.pi
    ratio = -np.cos((a - 1) * half) / np.cos((a + 1) * half)
    # The angle counts from the bisector, along which is the first of these components.
    size, angle = f"(x**2 + y**2)**{a / 2}", "atan2(y - x, x + y)"
    along = f"{1.8 - ratio * (a + 1)}*cos({a}*{angle}) - {a}*cos({a - 2}*{angle})"
    across = f"{1.8 + ratio * (a + 1)}*sin({a}*{angle}) + {a}*sin({a - 2}*{angle})"
    return parporo.Case(
        mesh=mesh,
        discretization={"degree": degree},
        time={"steady": True},
        material={"young_modulus": 1, "poisson_ratio": 0.3, "porous": False},
        exact={"displacement": [f"{size}*({along} {sign} ({across}))" for sign in "-+"], "pressure": 0},
        load={"force": [0, 0]},
        boundary={"on": ["xmin", "xmax", "ymin", "ymax"], "displacement": "exact"},
        refine=refine,
    )


def strip(cells=(4, 4), shape="cartesian", **refine):
    """A unit load on the half x < 0.5 of a unit block's drained top."""
    axes = "xyz"[: len(cells)]
    return parporo.Case(
        mesh={"cells": list(cells), "shape": shape},
        time={"end": 0.1, "steps": 2},
        material={"young_modulus": 1e3, "poisson_ratio": 0.2, "mobility": 1e-3},
        boundary=[
            {"on": f"{axes[-1]}min", "displacement": 0},
            {"on": f"{axes[-1]}max", "pressure": 0},
            {"on": f"{axes[-1]}max", "where": "x < 0.5", "normal_stress": -1},
        ],
        probe={"name": "top", "at": [0.25] * (len(cells) - 1) + [1]},
        refine=refine,
    )


def solved(case, comm):
    """The last solution, and the summary."""
    with parporo.Simulation(case, comm) as simulation:
        return simulation.run(), simulation.summary()
