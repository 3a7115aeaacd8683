"""Print the orders in time of docs/verification.md: scripts/python scripts/studies/time_orders.py"""

from __future__ import annotations

from itertools import product
from math import log2

from parporo import Case, Simulation

# Degree 1 is exact in space for this, so all of the error is the time scheme's.
EXACT = {
    "displacement": ["sin(3*t) * (x*x + x*y)", "exp(-t) * (y*y - 3*x*y)"],
    "pressure": "cos(2*t) * (1 + x - 2*y)",
}
ROCK = {"lame_lambda": 2.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "storage": 0.1}
SCHEMES = ("euler", "bdf2", "sdirk3")


def pressure_error(fluid: str, mobility: float, scheme: str, steps: int) -> float:
    settings = {
        "mesh": {"cells": [4, 4]},
        "time": {"end": 1.0, "steps": steps, "scheme": scheme},
        "material": [ROCK | {"mobility": mobility}],
        "boundary": [{"on": "all", "displacement": "exact", fluid: "exact"}],
        "exact": EXACT,
        "solver": {"tolerance": 1e-13},
    }
    with Simulation(Case(**settings)) as simulation:
        simulation.run()
        return simulation.summary()["errors"]["pressure"]


if __name__ == "__main__":
    print("| boundary | κ | " + " | ".join(f"`{scheme}`" for scheme in SCHEMES) + " |\n" + "|---" * 5 + "|")
    for fluid, mobility in product(("outflow", "pressure"), (0.001, 1, 100)):
        errors = [
            [pressure_error(fluid, mobility, scheme, steps) for steps in (40, 80)] for scheme in SCHEMES
        ]
        cells = [f"{log2(coarse / fine):.2f} ({fine:.0e})" for coarse, fine in errors]
        print(f"| `{fluid}` | {mobility} | {' | '.join(cells)} |", flush=True)
