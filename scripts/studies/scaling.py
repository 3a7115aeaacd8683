#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Strong and weak scaling studies, run here or submitted to Slurm.

    scripts/studies/scaling.py strong --ranks 1 2 4 --cells 24 24 24
    scripts/studies/scaling.py weak --ranks 64 512 --cells 64 64 64 --slurm="--partition=short --time=30"
    scripts/studies/scaling.py report --output results/scaling-weak

A strong study keeps the mesh. A weak one starts from --cells at the least rank count and refines the mesh so
that the cells a rank stay near that. Finished runs are kept: the same command completes or extends a study.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

from parporo.plotting.figures import save
from parporo.plotting.studies import PHASES, draw_scaling
from scripts.studies.common.runs import (
    EXAMPLES,
    ROOT,
    case_arguments,
    is_finished,
    positive,
    read_summary,
    run_parporo,
    table,
    timed,
    write_json,
)


def weak_cells(cells, growth):
    """Cell counts of about `growth` times as many cells, in about the same proportions."""
    scaled = []
    for axis, count in enumerate(cells):
        scaled.append(max(1, round(count * growth ** (1 / (len(cells) - axis)))))
        growth *= count / scaled[-1]
    return scaled


def claim(folder, study):
    """Make `folder` this study's, refusing to mix it with another."""
    record = folder / "study.json"
    if record.exists() and json.loads(record.read_text()) != study:
        sys.exit(f"{folder} holds another study (see {record}); choose another --output")
    folder.mkdir(parents=True, exist_ok=True)
    write_json(record, study)


def submit(options, *arguments):
    """The id of a new Slurm job, which gets none of the defaults that were meant for this machine alone."""
    local = ["PARPORO_DEFAULTS", *os.environ.get("PARPORO_DEFAULTS", "").split()]
    environment = {name: value for name, value in os.environ.items() if name not in local}
    environment.setdefault("PARPORO_JOB_PYTHON", sys.executable)
    return timed(["sbatch", "--parsable", *options, *arguments], environment)[1].strip().partition(";")[0]


def run_study(arguments, folder):
    case = arguments.case.resolve()
    try:
        text = case.read_text(encoding="utf-8-sig")
        cells = arguments.cells or tomllib.loads(text).get("mesh", {}).get("cells")
    except (OSError, ValueError) as error:
        sys.exit(f"{case}: {error}")
    weak, least = arguments.study == "weak", min(arguments.ranks)
    if weak and not isinstance(cells, list):
        sys.exit("a weak study needs a generated mesh: give --cells, one count an axis")
    if arguments.slurm is not None and not shutil.which("sbatch"):
        sys.exit("--slurm needs sbatch, which is not on PATH")
    study = {"kind": arguments.study, "case": text, "cells": cells, "settings": arguments.set}
    claim(folder, study | ({"least_ranks": least} if weak else {}))

    for ranks in sorted(set(arguments.ranks)):
        run = folder / f"ranks-{ranks}"
        if is_finished(run):  # an unfinished run is not resumed, since a timing must be of a whole one
            continue
        counts = weak_cells(cells, ranks / least) if weak else cells
        command = case_arguments(case, run, [*([f"mesh.cells={counts}"] if counts else []), *arguments.set])
        if arguments.slurm is None:
            print(f"{ranks} ranks: {run_parporo(ranks, command):.1f} s", flush=True)
        else:
            options = [f"--ntasks={ranks}", f"--output={run}.log", *shlex.split(arguments.slurm)]
            print(f"{ranks} ranks: job {submit(options, ROOT / 'slurm' / 'job.sbatch', *command)}")


def measures(summaries):
    """Efficiency is the first run's core-seconds an unknown over this run's, in either kind of study."""

    def cost(summary):
        return summary["seconds"]["total"] * summary["ranks"] / summary["unknowns"]["condensed"]

    return [
        {
            "ranks": summary["ranks"],
            "cells": summary["mesh"]["cells"],
            "unknowns": summary["unknowns"]["condensed"],
            **{phase: summary["seconds"][phase] for phase in PHASES},
            "speed_up": summaries[0]["seconds"]["total"] / summary["seconds"]["total"],
            "efficiency": cost(summaries[0]) / cost(summary),
            "iterations": summary["linear_iterations"] / max(1, summary["linear_solves"]),
            "memory": max(summary["peak_memory_mb"]),
        }
        for summary in summaries
    ]


def report(folder):
    summaries = [read_summary(run) for run in folder.glob("ranks-*") if is_finished(run)]
    if not summaries or not (folder / "study.json").exists():
        sys.exit(f"{folder} holds no finished run of a scaling study")
    kind = json.loads((folder / "study.json").read_text())["kind"]
    rows = measures(sorted(summaries, key=lambda summary: summary["ranks"]))
    text = table(
        [
            {
                **{key: f"{row[key]:,}" for key in ("ranks", "cells", "unknowns")},
                **{f"{phase} s": f"{row[phase]:.2f}" for phase in PHASES},
                **({"speed-up": f"{row['speed_up']:.2f}"} if kind == "strong" else {}),
                "efficiency": f"{row['efficiency']:.0%}",
                "iterations a solve": f"{row['iterations']:.1f}",
                "peak MiB a rank": f"{row['memory']:.0f}",
            }
            for row in rows
        ]
    )
    write_json(folder / "scaling.json", rows)
    (folder / "scaling.md").write_text(text)
    save(draw_scaling(folder / "scaling.json"), folder / "scaling.png")
    print(f"\n{text}\nSaved as {folder / 'scaling'}.*")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["strong", "weak", "report"])
    parser.add_argument(
        "--case", type=Path, default=EXAMPLES / "footing.toml", help="default: the footing example"
    )
    parser.add_argument("--ranks", type=positive, nargs="+", default=[1, 2])
    parser.add_argument("--cells", type=positive, nargs="+", help="one count an axis; default: the case's")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="passed to parporo")
    parser.add_argument(
        "--slurm", nargs="?", const="", metavar="OPTIONS", help="submit, with these sbatch options"
    )
    parser.add_argument("--output", type=Path, help="default: results/scaling-strong or results/scaling-weak")
    arguments = parser.parse_args()
    if arguments.study == "report" and not arguments.output:
        parser.error("report needs --output, the study's folder")

    folder = (arguments.output or Path(f"results/scaling-{arguments.study}")).resolve()
    if arguments.study != "report":
        run_study(arguments, folder)
    if arguments.study == "report" or arguments.slurm is None:
        report(folder)
    else:
        print("When the jobs have ended:", shlex.join([sys.argv[0], "report", "--output", str(folder)]))


if __name__ == "__main__":
    main()
