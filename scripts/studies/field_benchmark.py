#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Measure the default solver on cases with field grids, which you supply.

iterations  of one linear solve over the whole time, to 1e-8 from a zero guess, on each number of ranks.
cost        the whole process's time and summed peak memory, and the time over that of the footing example
            with as many cells. The two run in turn, with their usual output.
probes      how far the probes are from the direct solver's, and from those at degree 2, over the largest.
screened    the work and memory of a year on the case's deck, under the burden of common/buried_field.toml.
            The case's wells are held 6 MPa over or under hydrostatic, by the signs of their rates. All the
            deck's faults are glued, and report their Coulomb stress.
friction    the same, with faults that slip. Both fail if they pass their limits.

Run it on an idle machine.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from statistics import median

import numpy as np

from scripts.studies.common.runs import (
    EXAMPLES,
    ROOT,
    case_arguments,
    machine,
    positive,
    read_summary,
    run_parporo,
    table,
)

BURIED = Path(__file__).parent / "common" / "buried_field.toml"
DRIVE = 6e6  # of the wells, in Pa: the injector stays just below the least stress of a field 1.7 km down
SOLVE, STEP, MEMORY = "most iterations a solve", "most Newton iterations a step", "peak GB"
LIMITS = {"screened": {SOLVE: 60, MEMORY: 10}, "friction": {SOLVE: 80, STEP: 15}}


def run(case, ranks, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        seconds = run_parporo(ranks, [case, "--output", folder, *arguments])
        return read_summary(folder) | {"process_seconds": seconds}


def changes(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def iterations(case, arguments):
    words = changes("time.steps=1", "solver.linear=fieldsplit", "output.every=0", "output.checkpoint_every=0")
    words += ["-ksp_rtol", "1e-8", "-snes_atol", "0.5"]
    return {f"{ranks} ranks": run(case, ranks, *words)["linear_iterations"] for ranks in arguments.ranks}


def cost(case, arguments):
    ours, theirs = [], []
    for _ in range(arguments.repeats):
        ours.append(run(case, arguments.ranks[0]))
        side = round(ours[0]["mesh"]["cells"] ** (1 / 3))
        theirs.append(
            run(EXAMPLES / "footing.toml", arguments.ranks[0], *changes(f"mesh.cells={[side] * 3}"))
        )
    times = [[summary["process_seconds"] for summary in runs] for runs in (ours, theirs)]
    ratios = np.divide(*times)
    return {
        "unknowns": f"{ours[0]['unknowns']['condensed']:,}",
        "iterations": ours[0]["linear_iterations"],
        "seconds": f"{median(times[0]):.1f}",
        "footing": f"{median(times[1]):.1f} at {side}³",
        "ratio": f"{median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        "peak MiB": f"{max(sum(summary['peak_memory_mb']) for summary in ours):.0f}",
    }


def probes(case, arguments):
    def values(*settings):
        found = run(case, arguments.ranks[0], *changes(*settings))["probes"].values()
        return {field: np.array([probe[field] for probe in found]) for field in ("displacement", "pressure")}

    ours = values()
    others = {"direct": values("solver.linear=direct"), "degree 2": values("discretization.degree=2")}
    return {
        f"{field}, {name}": f"{abs(ours[field] - other[field]).max() / abs(other[field]).max():.2g}"
        for name, other in others.items()
        for field in ours
    }


def buried(case, arguments, slip):
    given = tomllib.loads(case.read_text())
    wells = []
    for well in given["well"]:
        drive = -DRIVE if str(well["rate"]).startswith("-") else DRIVE
        wells.append(f"{{path={well['path']}, radius=0.1, pressure={drive - 9810 * well['path'][0][2]}}}")
    deck = case.resolve().parent / given["mesh"]["file"]
    settings = [f"mesh.file={deck}", f"well=[{', '.join(wells)}]", f"fault.0.slip={str(slip).lower()}"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.keep or scratch, f"{case.stem}-{arguments.study}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        log, words = folder.with_name(folder.name + ".log"), case_arguments(BURIED, folder, settings)
        command = [ROOT / "scripts" / "run", "-n", str(arguments.ranks[0]), *words, "-ksp_converged_reason"]
        with log.open("w") as stream:
            status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream)
        printed = log.read_text()
        if status:
            sys.exit(f"{case} ended with status {status}:\n{printed[-3000:].strip()}")
        summary = read_summary(folder)
    solves = [int(count) for count in re.findall(r"^ *Linear solve .* iterations (\d+)", printed, re.M)]
    slipping, area = (
        sum(row[key] for row in summary["faults"].values()) for key in ("slipping_area", "area")
    )
    return {
        "unknowns": f"{summary['unknowns']['condensed']:,}",
        "solves": len(solves),
        SOLVE: max(solves),
        STEP: max(map(int, re.findall(r"^step .* newton (\d+)", printed, re.M))),
        MEMORY: round(sum(summary["peak_memory_mb"]) * 2**20 / 1e9, 2),
        "slipping": f"{slipping / area:.1%}",
    }


def screened(case, arguments):
    return buried(case, arguments, slip=False)


def friction(case, arguments):
    return buried(case, arguments, slip=True)


def main():
    studies = {study.__name__: study for study in (iterations, cost, probes, screened, friction)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("cases", nargs="+", type=Path, help="case files that give time.steps")
    parser.add_argument(
        "-n", "--ranks", nargs="+", type=positive, default=[2], help="several only for iterations"
    )
    parser.add_argument("--repeats", type=positive, default=1, help="pairs of runs for the cost (1)")
    parser.add_argument("--keep", metavar="FOLDER", help="for the log and summary of screened or friction")
    arguments = parser.parse_args()
    if len(arguments.ranks) > 1 and arguments.study != "iterations":
        parser.error(f"{arguments.study} takes one number of ranks")
    rows = [{"case": case.stem, **studies[arguments.study](case, arguments)} for case in arguments.cases]
    print(table(rows))
    print(machine())
    limits = LIMITS.get(arguments.study, {})
    if passed := [
        f"{key} over {most}" for key, most in limits.items() if any(row[key] > most for row in rows)
    ]:
        sys.exit(", ".join(passed))


if __name__ == "__main__":
    main()
