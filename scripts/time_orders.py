"""Print the orders in time of docs/physics.md: scripts/python scripts/time_orders.py"""

from __future__ import annotations

from itertools import product
from math import log2

from parporo import stack

# Degree 1 is exact in space for this, so all of the error is the time scheme's.
EXACT = {
    "displacement": ["sin(3*t) * (x*x + x*y)", "exp(-t) * (y*y - 3*x*y)"],
    "pressure": "cos(2*t) * (1 + x - 2*y)",
}
ROCK = {"lame_lambda": 2.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "storage": 0.1}
SCHEMES = ("euler", "bdf2", "sdirk3")


def pressure_error(fluid: str, mobility: float, scheme: str, steps: int) -> float:
    comm = stack.start()
    from parporo.case import build_case
    from parporo.simulation import Simulation

    settings = {
        "mesh": {"cells": [4, 4]},
        "time": {"end": 1.0, "steps": steps, "scheme": scheme},
        "material": [ROCK | {"mobility": mobility}],
        "boundary": [{"on": "all", "displacement": "exact", fluid: "exact"}],
        "exact": EXACT,
        "solver": {"tolerance": 1e-13},
    }
    case = build_case(comm, settings)
    simulation = Simulation(case.problem, case.mesh)
    simulation.run()
    error = simulation.summary()["errors"]["pressure"]
    simulation.close()
    return error


if __name__ == "__main__":
    stack.prepare()
    print("| boundary | κ | " + " | ".join(f"`{scheme}`" for scheme in SCHEMES) + " |\n" + "|---" * 5 + "|")
    for fluid, mobility in product(("outflow", "pressure"), (0.001, 1, 100)):
        errors = [
            [pressure_error(fluid, mobility, scheme, steps) for steps in (40, 80)] for scheme in SCHEMES
        ]
        cells = [f"{log2(coarse / fine):.2f} ({fine:.0e})" for coarse, fine in errors]
        print(f"| `{fluid}` | {mobility} | {' | '.join(cells)} |", flush=True)
