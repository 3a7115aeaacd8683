"""Staged cases that several tests share."""

from math import inf

SOIL = {"young_modulus": 10.0, "poisson_ratio": 0.3, "storage": 0.01, "mobility": 0.05, "density": 2.0}
HENCKY = {"law": "hencky-mises", "lame_lambda": "6 + exp(-dev)", "shear_modulus": "5 - exp(-dev)"}
ROLLERS = {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0}


def site(**time):
    """Ground in which a pit is dug and filled beside a well; then a bank is built, and partly taken away."""
    fill = {name: SOIL[name] for name in ("storage", "mobility", "density")} | HENCKY
    pit, top = "x > 2 and 1 < y < 2", "y > 2"
    return {
        "mesh": {"cells": [3, 3], "size": [3, 3]},
        "time": {"end": 1.0} | (time or {"steps": 4}),
        "load": {"gravity": [0, -0.1]},
        "fluid": {"density": 1.0},
        "initial": {"state": "equilibrium", "pressure": "0.1 * (2 - y)"},
        "material": [
            SOIL,
            SOIL | {"where": pit, "active": [0, 0.2]},
            SOIL | {"where": pit, "active": [0.5, inf], "young_modulus": 300.0},
            fill | {"where": top, "active": [0.5, "inf"]},
            SOIL | {"where": f"{top} and x < 1", "active": [0.5, 0.8]},
        ],
        "boundary": [
            ROLLERS,
            {"on": "ymin", "pressure": 0.2},
            {"on": "ymax", "pressure": 0, "normal_stress": "-0.1 * sqrt(t - 0.5)", "active": [0.5, inf]},
        ],
        "well": [{"at": [0.5, 0.5], "rate": -0.01, "active": [0.1, 0.6]}],
        "probe": [{"name": "pit", "at": [2.5, 1.5]}, {"name": "bank", "at": [0.5, 2.5]}],
        "line": [{"name": "top", "start": [0.2, 2.6], "end": [2.8, 2.6], "points": 3}],
        "solver": {"tolerance": 1e-11},
        "output": {"every": 1},
    }
