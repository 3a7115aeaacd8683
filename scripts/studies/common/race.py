"""The race: each code with its own choice, in turn, and the table against the targets."""

import sys
from functools import partial
from statistics import median

from scripts.studies.common.contests import CODES, DOLFINX, ROWS, Choice
from scripts.studies.common.equal_meshes import (
    SIZES,
    SMALL_SIZES,
    Workload,
    compare,
    ratios_to,
    spread,
    time_in_turn,
)

# Edges under the footing that give 50,000 tetrahedra, and 2,000 for a trial.
TETRAHEDRA_EDGE, SMALL_EDGE = 0.033, 0.1
MEMORY_MUST, MEMORY_AIM = 2.5, 1.5


def choices_for(name, store, ours=None, small=False):
    """Each code's Choice. `ours` replaces parporo's. None for W1 and W2, which leave nothing to choose."""
    if name in SIZES:
        return None
    if name == "tets":
        choices = dict.fromkeys(CODES, Choice(1, SMALL_EDGE if small else TETRAHEDRA_EDGE))
    else:
        choices = {code: Choice(**choice) for code, choice in store["choices"].get(name, {}).items()}
    choices |= {"parporo": ours} if ours else {}
    for code in CODES.keys() - choices.keys():
        sys.exit(
            f"{CODES[code]} has no choice for {name}: run `benchmark.py tune --code {code} --only {name}`"
        )
    return choices


def race(runner, name, choices, repeats, small=False):
    if name in SIZES:
        return compare(DOLFINX, Workload(*(SMALL_SIZES if small else SIZES)[name]), runner.ranks, repeats)
    print(f"running {name}", flush=True)
    problem = ROWS[name].problem
    for code in CODES:
        runner.warm(code, problem, choices[code])
    solvers = {code: partial(runner, code, choice=choices[code]) for code in CODES}
    result = time_in_turn(solvers, problem, repeats)
    for code in CODES:
        result[code] |= vars(choices[code]) | {"error": max(run["error"] for run in result[code]["runs"])}
    return result


def verdict(ratio, must, aim):
    return "aim met" if ratio <= aim else "must met" if ratio <= must else "missed"


def describe(name, code, result):
    """A code's choice, and the error that it reached."""
    if name in SIZES:
        return ""
    figures = result[code]
    degree, size = figures["degree"], figures["size"]
    shape = "Q" if name == "footing" else "P"
    words = [f"k = {degree}" if code == "parporo" else f"{shape}{degree + 1}/{shape}{degree}"]
    if name != "tets":
        words.append(f"tolerance {size:g}" if (name, code) == ("footing", "parporo") else f"h = 1/{size:g}")
    return f"{', '.join(words)}: {figures['error']:.1e}"


def race_rows(name, result):
    """The table's lines. A ratio does not count if either code is above the level of error."""
    row = ROWS[name]
    short = [title for code, title in CODES.items() if row.level and not result[code]["error"] <= row.level]
    measures = [("seconds", "s", row.must, row.aim), ("memory", "MiB", MEMORY_MUST, MEMORY_AIM)]
    for key, unit, must, aim in measures[: 1 + (name == "tets")]:
        ratios = ratios_to(result, "peer", key)
        yield {
            "workload": row.title + (f", to {row.level:.0e}" if row.level else ""),
            **{f"{title}: error": describe(name, code, result) for code, title in CODES.items()},
            **{title: f"{result[code][key]:,.{int(unit == 's')}f} {unit}" for code, title in CODES.items()},
            "ratio": spread(ratios),
            "must": must,
            "aim": aim,
            "verdict": f"void: {' and '.join(short)} above the level"
            if short
            else verdict(median(ratios), must, aim),
        }
