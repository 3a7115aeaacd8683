#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Time parporo against a tuned Taylor-Hood solver in DOLFINx, the peer. Run it on an idle machine.

race      The default: the time to a given error, at the degree and mesh that `tune` chose for each code,
          and three workloads on equal meshes. The two codes run in turn, with warm caches; a ratio is the
          median over those pairs of whole-process times. The status is 1 if a run misses its level.
tune      Find each code's fastest degree and mesh for the levels of error, and keep the runs and the choices.
accuracy  Draw error against time from those runs.
speed     W1 (hencky.toml) and W2 (footing.toml) in detail, on regular and perturbed meshes. NGSolve stands in
          where DOLFINx does not install.
plastic   W3, the footing with Mohr-Coulomb under a load that rises until a tenth of the soil has yielded,
          beside OpenGeoSys and beside our own run of the same case with an elastic law.
"""

import argparse
import sys
from pathlib import Path

from scripts.studies.common.accuracy_picture import plot_accuracy
from scripts.studies.common.contests import CODES, DOLFINX, ROWS, Choice, Runner
from scripts.studies.common.equal_meshes import PERTURBATION, SIZES, SMALL_SIZES, Workload, compare, rows_of
from scripts.studies.common.peers import OPENGEOSYS, PEERS, fastest_peer
from scripts.studies.common.plastic_footing import compare_plastic, plastic_rows
from scripts.studies.common.race import choices_for, race, race_rows
from scripts.studies.common.runs import machine, positive, table, write_json
from scripts.studies.common.tuning import STORE, read_store, tune

TUNED = [name for name, row in ROWS.items() if row.level]
# The studies that each flag is for.
FLAGS = {
    "ours": ["race"],
    "set": ["race", "tune"],
    **{flag: ["tune"] for flag in ("code", "degrees", "resume", "estimate")},
    "cells": ["plastic"],
}


def save(arguments, peer, results, rows=None, more=""):
    """Write the study's figures so far, and with `rows` its table too."""
    stem = arguments.output / arguments.study
    record = {"machine": machine(), "ranks": arguments.ranks, "peer": peer.packages(), "results": results}
    write_json(stem.with_suffix(".json"), record)
    if rows:
        text = f"{table(rows)}{more}\n{machine()}; {arguments.ranks} ranks; "
        text += f"medians of {arguments.repeats} runs in turn.\n"
        stem.with_suffix(".md").write_text(text)
        print(f"\n{text}Saved as {stem}.*")


def race_study(arguments):
    store, runner = read_store(arguments.tuned), Runner(arguments.ranks, tuple(arguments.set))
    names = arguments.only or [name for name in ROWS if not (arguments.small and name in TUNED)]
    choices = {name: choices_for(name, store, arguments.ours.get(name), arguments.small) for name in names}
    results, rows = {}, []
    for name in names:
        results[name] = race(runner, name, choices[name], arguments.repeats, arguments.small)
        lines = list(race_rows(name, results[name]))
        print(*(" | ".join(map(str, line.values())) for line in lines), sep="\n", flush=True)
        rows += lines
        save(arguments, DOLFINX, results)
    save(arguments, DOLFINX, results, rows)
    sys.exit(any(row["verdict"].startswith("void") for row in rows))


def tune_study(arguments):
    runner = Runner(arguments.ranks, tuple(arguments.set), arguments.estimate)
    for code in [arguments.code] if arguments.code else CODES:
        if code == "peer":
            fastest_peer(DOLFINX.name)
        tune(runner, code, arguments.only or TUNED, arguments.tuned, arguments.degrees, arguments.resume)


def accuracy_study(arguments):
    runs, stem = read_store(arguments.tuned)["runs"], arguments.output / "accuracy"
    rows = [
        {"problem": problem, "code": CODES[code]} | run
        for problem, by_code in runs.items()
        for code in by_code
        for run in by_code[code]
    ]
    if not rows:
        sys.exit(f"{arguments.tuned} has no runs; `benchmark.py tune` makes them")
    plot_accuracy(runs, stem.with_suffix(".png"))
    write_json(stem.with_suffix(".json"), runs)
    stem.with_suffix(".md").write_text(table(rows))
    print(f"{table(rows)}\nNothing was run: these are from {arguments.tuned}. Saved as {stem}.*")


def speed_study(arguments):
    meshes = {"regular": [0.0], "perturbed": [PERTURBATION], None: [0.0, PERTURBATION]}[arguments.mesh]
    peer, results = fastest_peer(arguments.peer), []
    for name in arguments.only or SIZES:
        for mesh in meshes:
            workload = Workload(*(SMALL_SIZES if arguments.small else SIZES)[name], mesh)
            results.append(compare(peer, workload, arguments.ranks, arguments.repeats))
            save(arguments, peer, results)
    save(arguments, peer, results, [row for result in results for row in rows_of(result, peer)])


def plastic_study(arguments):
    peer = fastest_peer(among=[OPENGEOSYS])
    workload = Workload("plastic", arguments.cells or (8 if arguments.small else 16), 10)
    result = compare_plastic(peer, workload, arguments.ranks, arguments.repeats)
    save(arguments, peer, [result], list(rows_of(result, peer)), "\n" + table(plastic_rows(result, peer)))


STUDIES = {
    "race": race_study,
    "tune": tune_study,
    "accuracy": accuracy_study,
    "speed": speed_study,
    "plastic": plastic_study,
}


def rows_named(text):
    """An argparse type."""
    if not set(names := text.split(",")) <= ROWS.keys():
        raise argparse.ArgumentTypeError(f"{text!r} is not among {', '.join(ROWS)}")
    return names


def our_choice(text):
    """An argparse type."""
    try:
        name, degree, size = text.replace("=", ",").split(",")
        if name in TUNED and float(size) > 0:
            return name, Choice(positive(degree), float(size))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not ROW=DEGREE,SIZE, with a row among {', '.join(TUNED)}")


def make_parser():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study", nargs="?", choices=STUDIES)
    add("-n", "--ranks", type=positive, default=2)
    add("--repeats", type=positive, default=3, help="timed runs of each code (3)")
    add("--only", type=rows_named, metavar="ROW,...", help=f"some of {', '.join(ROWS)}")
    add("--small", action="store_true", help="only equal meshes, and small ones, to try the script out")
    add("--output", type=Path, default=Path("results/benchmark"), help="default: %(default)s")
    add("--tuned", type=Path, default=STORE, help="the file of tuning runs and choices (the repository's)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change parporo's case, but in W1 and W2",
    )
    add(
        "--ours",
        type=our_choice,
        action="append",
        default=[],
        metavar="ROW=DEGREE,SIZE",
        help="race: parporo's choice; SIZE is the cells along an edge, or for the footing refine.tolerance",
    )
    add("--code", choices=CODES, help="tune: only this code")
    add("--degrees", type=positive, nargs="+", help="tune: try only these")
    add("--resume", action="store_true", help="tune: build on the runs in the file")
    add("--estimate", action="store_true", help="tune: on a busy machine, go by one rank's processor time")
    add("--peer", choices=[peer.name for peer in PEERS], help="speed: default, the first that installs")
    add("--mesh", choices=["regular", "perturbed"], help="speed: default, both")
    add("--cells", type=positive, help="plastic: along each side (16)")
    return parser


def read_arguments(words=None):
    parser = make_parser()
    arguments = parser.parse_args(words)
    only, arguments.ours = set(arguments.only or ()), dict(arguments.ours)
    of_speed = arguments.mesh or arguments.peer not in (None, DOLFINX.name)
    if not arguments.study:
        arguments.study = "speed" if of_speed or (only and only <= SIZES.keys()) else "race"
    study = arguments.study
    for flag, studies in FLAGS.items():
        if getattr(arguments, flag) and study not in studies:
            parser.error(f"--{flag} is for {' and '.join(studies)}")
    if study == "plastic" and (arguments.peer or only or arguments.mesh == "perturbed"):
        parser.error("the plastic study has one peer and one workload, on a regular mesh")
    if arguments.cells and arguments.cells % 4:
        parser.error("--cells must be a multiple of 4, so that cells fit the footing")
    if study in ("race", "tune") and of_speed:
        parser.error("--mesh and another --peer are for speed")
    if not only <= set(rows := {"speed": SIZES, "tune": TUNED}.get(study, ROWS)):
        parser.error(f"the rows of {study} are {', '.join(rows)}")
    if arguments.small and (study == "tune" or (study == "race" and only & set(TUNED))):
        parser.error("--small is for the rows on equal meshes")
    return arguments


def main():
    arguments = read_arguments()
    if arguments.study == "race" and not DOLFINX.install():
        if arguments.only or arguments.ours or arguments.set or arguments.peer:
            sys.exit("the race needs DOLFINx")
        print("the race needs DOLFINx; running `speed` in its place", file=sys.stderr)
        arguments.study = "speed"
    if arguments.study != "tune":
        arguments.output.mkdir(parents=True, exist_ok=True)
    STUDIES[arguments.study](arguments)


if __name__ == "__main__":
    main()
