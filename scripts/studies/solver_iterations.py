#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Iterations of the default fieldsplit solver, to 1e-8 from a zero guess, on hard variants of a footing.

    scripts/studies/solver_iterations.py [WORD...] [PETSc options]

Runs the rows whose names hold all the words, on however many ranks it is started with, and prints a
Markdown table. One row is instead the longest solve of a whole run, to the case's own tolerance.
The exit status is 1 if a row is over its limit.
"""

from __future__ import annotations

import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

from parporo import stack
from scripts.studies.common.runs import EXAMPLES

# The second material is where these are positive.
PATTERNS = {
    "layers": "sin(4 * pi * up)",
    "inclusion": "0.3**2 - (x - 0.5)**2 - (y - 0.5)**2 - (z - 0.45)**2",
    "chequers": "sin(4 * pi * x) * sin(4 * pi * y) * sin(4 * pi * z)",
    "speckles": "sin(1e4 * sin(123.4 * x + 567.8 * y + 901.2 * z)) - 0.5",
}
INCOMPRESSIBLE_LIMIT = 44


@dataclass(frozen=True)
class Variant:
    """A block of unit shear modulus and no storage, clamped but for a drained top that is pressed in part."""

    limit: int
    cells: tuple[int, ...]
    shape: str = "cartesian"
    degree: int = 1
    mobility: float = 1e-2
    poisson_ratio: float = 0.25
    flattening: float = 1.0
    mobility_contrast: float = 1.0
    stiffness_contrast: float = 1.0
    perturbation: float = 0.0
    pattern: str = ""

    @property
    def name(self) -> str:
        plain = Variant(self.limit, self.cells, self.shape, self.degree)
        changes = [
            f"{key.replace('_', ' ')} {value}"
            for key, value in vars(self).items()
            if value != vars(plain)[key]
        ]
        size = "x".join(map(str, self.cells))
        return ", ".join([f"{len(self.cells)}D {self.shape} {size}", f"k={self.degree}", *changes])

    def settings(self) -> dict[str, Any]:
        dimension = len(self.cells)
        up, height = "xyz"[dimension - 1], 1 / self.flattening
        material = {"shear_modulus": 1.0, "poisson_ratio": self.poisson_ratio, "mobility": self.mobility}
        materials: list[dict[str, Any]] = [material]
        if self.mobility_contrast != 1 or self.stiffness_contrast != 1:
            blocks = PATTERNS[self.pattern].replace("z", "z" if dimension == 3 else "0.3").replace("up", up)
            other = {
                "shear_modulus": self.stiffness_contrast,
                "mobility": self.mobility / self.mobility_contrast,
            }
            materials.append(material | other | {"where": f"{blocks} > 0"})
        walls = [axis + end for axis in "xyz"[:dimension] for end in ("min", "max")][:-1]
        mesh = {"shape": self.shape, "cells": list(self.cells), "size": [1.0] * (dimension - 1) + [height]}
        return {
            "mesh": mesh | {"perturbation": self.perturbation},
            "discretization": {"degree": self.degree},
            "time": {"end": 1.0, "steps": 1},
            "material": materials,
            "boundary": [
                {"on": walls, "displacement": [0.0] * dimension},
                {"on": f"{up}max", "pressure": 0.0},
                {
                    "on": f"{up}max",
                    "where": "abs(x - 0.45) < 0.3",
                    "traction": [0.1] * (dimension - 1) + [-1.0],
                },
            ],
            "solver": {"linear": "fieldsplit"},
        }


def variants(square: int, cube: int) -> list[Variant]:
    """The hard cases, on meshes with so many cells a side in 2D and in 3D."""
    found = []
    for cells in ((square,) * 2, (cube,) * 3):
        found += [Variant(25, cells, degree=degree) for degree in (1, 2, 3)]
        found += [
            Variant(35, cells, mobility=1e-12),
            Variant(35, cells, degree=2, mobility=1e-12),
            Variant(40, cells, "simplex"),
            Variant(40, cells, "voronoi"),
            Variant(40, cells, perturbation=0.15),
            *(Variant(40, cells, mobility_contrast=1e6, pattern=pattern) for pattern in PATTERNS),
            *(Variant(40, cells, stiffness_contrast=1e3, pattern=pattern) for pattern in PATTERNS),
            Variant(45, cells, poisson_ratio=0.49999),
            *(Variant(60, cells, shape, flattening=32) for shape in ("cartesian", "simplex", "voronoi")),
            Variant(60, cells, degree=2, flattening=32),
            Variant(60, cells, flattening=32, perturbation=0.15),
            Variant(60, cells, flattening=1000),
        ]
    return found


def count_iterations(comm: Any, variant: Variant, options: Sequence[str] = ()) -> int:
    return first_solve(comm, variant.settings(), options)


def first_solve(comm: Any, settings: dict[str, Any], options: Sequence[str] = ()) -> int:
    """The iterations of a case of one step. Collective."""
    from parporo.case import build_case
    from parporo.simulation import Analysis

    case = build_case(comm, settings)
    # The solve that is counted is the only one needed, so Newton's method may stop after it.
    simulation = Analysis(
        case.problem, case.mesh, ["-ksp_rtol", "1e-8", "-snes_atol", "0.5", "-ksp_max_it", "400", *options]
    )
    simulation.run()
    statistics = simulation.statistics
    simulation.close()
    assert statistics.linear_solves == 1
    return statistics.linear_iterations


def incompressible_footing(side: int, steps: int) -> dict[str, Any]:
    """The first steps of the shipped footing, at a Poisson's ratio of 0.49999."""
    settings = tomllib.loads((EXAMPLES / "footing.toml").read_text())
    settings["mesh"]["cells"], settings["material"][0]["poisson_ratio"] = [side] * 3, 0.49999
    settings["time"] |= {"end": steps * settings["time"]["end"] / settings["time"]["steps"], "steps": steps}
    settings["solver"]["linear"] = "fieldsplit"
    return settings


def longest_solve(comm: Any, settings: dict[str, Any]) -> int:
    """The most iterations of any solve in a run. Collective."""
    from parporo.case import build_case
    from parporo.simulation import Analysis

    case, numbers = build_case(comm, settings), []
    simulation = Analysis(case.problem, case.mesh)
    simulation.solver.jacobian.linear.ksp.setMonitor(lambda _, number, __: numbers.append(number))
    simulation.run()
    simulation.close()
    return max(numbers)


def main() -> int:
    words = list(takewhile(lambda word: not word.startswith("-"), sys.argv[1:]))
    stack.prepare()
    comm = stack.start(sys.argv[1 + len(words) :])
    refined = [Variant(25, (side,) * 2) for side in (16, 256)] + [
        Variant(25, (side,) * 3) for side in (16, 32)
    ]
    refined.append(Variant(60, (14,) * 3, flattening=32, perturbation=0.15))
    rows = [
        (variant.name, variant.limit, partial(count_iterations, comm, variant))
        for variant in sorted(variants(64, 8) + refined, key=lambda variant: len(variant.cells))
    ]
    for label, solve, steps in (("to 1e-8", first_solve, 1), ("longest solve", longest_solve, 10)):
        name = f"3D footing.toml 12x12x12, poisson ratio 0.49999, {label}"
        rows.append((name, INCOMPRESSIBLE_LIMIT, partial(solve, comm, incompressible_footing(12, steps))))
    over = False
    if comm.rank == 0:
        print("| case | iterations | limit |\n|---|---|---|")
    for name, limit, solve in rows:
        if all(word in name for word in words):
            count = solve()
            over |= count > limit
            if comm.rank == 0:
                print(f"| {name} | {count} | {limit} |", flush=True)
    return int(over)


if __name__ == "__main__":
    sys.exit(main())
