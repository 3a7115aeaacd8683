#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The convergence table of Botti, Di Pietro and Sochala: k = 1, five levels of two mesh families.

Level L has (16 * 2^(L-1))² cells and 20 * 4^(L-1) steps. The paper's Voronoi meshes are not published; ours
have as many cells as the Cartesian ones. Run the same command again after an interruption: finished levels
are kept, and an unfinished one continues from its checkpoint.
"""

import argparse
import json
import math
from pathlib import Path

from scripts.studies.common.runs import (
    EXAMPLES,
    case_arguments,
    machine,
    positive,
    read_summary,
    run_parporo,
    table,
    write_json,
)

FIELDS = ("displacement", "pressure")
CHECKPOINT_STEPS = 256

# Table 1 of the paper: h, and the errors of the displacement and the pressure.
PAPER = {
    "cartesian": [
        (6.25e-2, 3.10e-2, 3.87e-1),
        (3.12e-2, 8.52e-3, 9.65e-2),
        (1.56e-2, 2.22e-3, 2.44e-2),
        (7.81e-3, 5.61e-4, 6.18e-3),
        (3.91e-3, 1.41e-4, 1.56e-3),
    ],
    "voronoi": [
        (6.50e-2, 3.28e-2, 2.73e-1),
        (3.15e-2, 8.48e-3, 6.58e-2),
        (1.61e-2, 2.20e-3, 1.63e-2),
        (9.09e-3, 5.72e-4, 4.24e-3),
        (4.26e-3, 1.42e-4, 1.05e-3),
    ],
}


def solve_level(family, level, ranks, output):
    """The summary of a level, with its whole-process seconds, running it unless that has been done."""
    folder, record = output / f"{family}-{level}", output / f"{family}-{level}.json"
    if not record.exists():
        cells, steps = 16 * 2 ** (level - 1), 20 * 4 ** (level - 1)
        settings = [f"mesh.shape={family}", f"mesh.cells={[cells, cells]}", f"time.steps={steps}"]
        settings.append(f"output.checkpoint_every={CHECKPOINT_STEPS}")
        resumed = folder.exists()
        print(f"{'resuming' if resumed else 'running'} {family}, {cells}² cells, {steps} steps", flush=True)
        seconds = run_parporo(
            ranks, [*case_arguments(EXAMPLES / "hencky.toml", folder, settings), "--resume"]
        )
        write_json(record, read_summary(folder) | {"wall": seconds, "resumed": resumed, "machine": machine()})
    return json.loads(record.read_text())


def rows_of(family, summaries):
    for level, summary in enumerate(summaries):
        cells = summary["mesh"]["cells"]
        row = {"family": family, "cells": f"{cells:,}", "steps": summary["steps"]}
        for column, field in enumerate(FIELDS, start=1):
            error, order = summary["errors"][field], ""
            if level:
                coarser = summaries[level - 1]
                refinement = math.sqrt(cells / coarser["mesh"]["cells"])
                order = f"{math.log(coarser['errors'][field] / error, refinement):.2f}"
            published = f"{PAPER[family][level][column]:.2e}"
            row |= {field: f"{error:.3e}", f"order ({field[0]})": order, f"paper ({field[0]})": published}
        seconds = f"{summary['wall']:.1f}" + (" since resuming" if summary["resumed"] else "")
        yield row | {"ranks": summary["ranks"], "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("-n", "--ranks", type=positive, default=2)
    parser.add_argument("--levels", type=int, choices=range(1, 6), default=5, help="how many to run (5)")
    parser.add_argument("--family", choices=list(PAPER), help="default: both")
    parser.add_argument(
        "--output", type=Path, default=Path("results/paper-table"), help="default: %(default)s"
    )
    arguments = parser.parse_args()

    arguments.output.mkdir(parents=True, exist_ok=True)
    summaries = {family: [] for family in PAPER if arguments.family in (None, family)}
    path = arguments.output / "table.md"
    for level in range(1, arguments.levels + 1):
        for family, done in summaries.items():
            done.append(solve_level(family, level, arguments.ranks, arguments.output))
            path.write_text(table([row for item in summaries.items() for row in rows_of(*item)]))
    print(f"\n{path.read_text()}\nSaved as {path}")


if __name__ == "__main__":
    main()
