"""Find a code's fastest degree and mesh for a level of error, in few runs. Both codes are tuned alike.

A variant is a degree with a solver. Its run nearest to the level gives the constants of its error and its
time, and their known orders foretell the size that it needs. The most promising size is run, which sharpens
the forecast, until the fastest run that meets the level has no rival left.
"""

import json
import math
import sys
from dataclasses import asdict, replace
from itertools import pairwise

from scripts.studies.common.contests import CASES, FIRST_CELLS, ROWS, Choice
from scripts.studies.common.runs import write_json

STORE = CASES / "tuned.json"
DIMENSIONS = {"waves3d": 3, "waves2d": 2}
# A variant's first run has about this many nodes along an edge: enough to resolve the waves, and cheap.
FIRST_NODES = {"waves3d": 18, "waves2d": 144}
# What a process takes whatever its mesh, and how the rest grows with the cells.
START_SECONDS, GROWTH, GROWTH_OF_DIRECT = 0.5, 1.05, 1.6
# A forecast this close under the best time is within the noise of timing, and not worth a run.
WORTH_A_RUN = 0.95
# A size this little short of the one foretold is tried before the next, since coarse meshes are irregular.
NEAR_MISS = 0.15
# A forecast that reaches further than this in size is first sharpened by a run that much coarser.
LONGEST_REACH = 1.7
# The footing's sizes, from coarse to fine. The time grows at least as this power of their ratio.
LEAST_GROWTH = 1.5
LADDERS = {
    "peer": [FIRST_CELLS * multiple for multiple in range(1, 13)],
    "parporo": [0.2, 0.14, 0.1, 0.07, 0.05, 0.035, 0.025, 0.018, 0.013, 0.009, 0.0065, 0.0045, 0.003, 0.002],
}
DEGREES = {
    "parporo": {"waves3d": range(2, 7), "waves2d": range(3, 9), "footing": (2, 1, 3)},
    "peer": {"waves3d": range(3, 8), "waves2d": range(5, 12), "footing": (3, 2, 4, 1)},
}


def variants(code, problem, degrees=None):
    """(degree, solver) pairs. In 2D the peer always factorises, and the footing is too large for that."""
    solvers = {"waves3d": ("multigrid", "direct"), "waves2d": ("direct",), "footing": ("multigrid",)}[problem]
    return [
        (degree, solver)
        for degree in degrees or DEGREES[code][problem]
        for solver in (solvers if code == "peer" else [None])
    ]


def choice_of(run):
    return Choice(run["degree"], run["size"], run["solver"])


class Trials:
    """A code's runs on one problem. `measure` takes a Choice, and is asked once for each."""

    def __init__(self, measure, runs):
        self.measure, self.runs = measure, runs

    def of(self, degree, solver):
        return [run for run in self.runs if (run["degree"], run["solver"]) == (degree, solver)]

    def __call__(self, choice):
        for run in self.runs:
            if choice_of(run) == choice:
                return run
        self.runs.append(asdict(choice) | self.measure(choice))
        return self.runs[-1]


def seconds_at(size, run, dimension):
    growth = GROWTH_OF_DIRECT if dimension == 3 and run["solver"] == "direct" else GROWTH
    return START_SECONDS + max(run["seconds"] - START_SECONDS, 0) * (size / run["size"]) ** (
        dimension * growth
    )


def forecast(runs, level, dimension):
    """(seconds, choice) of the least size at which a variant may meet the level, or None once it is run."""
    nearest = min(runs, key=lambda run: abs(math.log(run["error"] / level)))
    size = math.ceil(
        nearest["size"] * (nearest["error"] / level) ** (1 / (nearest["degree"] + 1)) - NEAR_MISS
    )
    size = max([size, *(run["size"] + 1 for run in runs if run["error"] > level)])
    if any(run["size"] <= size and run["error"] <= level for run in runs):
        return None
    return seconds_at(size, nearest, dimension), Choice(nearest["degree"], size, nearest["solver"])


def tune_waves(trials, problem, level, among):
    """The fastest run that meets the level."""
    for degree, solver in among:
        if not trials.of(degree, solver):
            trials(Choice(degree, max(round(FIRST_NODES[problem] / (degree + 1)), 2), solver))
    while True:
        met = [run for run in trials.runs if run["error"] <= level]
        best = min(met, key=lambda run: run["seconds"], default=None)
        rivals = filter(
            None, (forecast(trials.of(*variant), level, DIMENSIONS[problem]) for variant in among)
        )
        seconds, choice = min(rivals, key=lambda rival: rival[0], default=(math.inf, None))
        if best and seconds > WORTH_A_RUN * best["seconds"]:
            return best
        runs = trials.of(choice.degree, choice.solver)
        check_convergence(runs, level)
        scout = math.floor(choice.size / LONGEST_REACH)
        trials(replace(choice, size=scout) if scout > max(run["size"] for run in runs) else choice)


def check_convergence(runs, level):
    """A solver's tolerance may keep the error above the level on any mesh, and the search must then end."""
    finest = sorted(runs, key=lambda run: run["size"])[-3:]
    first, last = finest[0], finest[-1]
    if len(finest) == 3 and last["error"] > max(level, first["error"] * first["size"] / last["size"]):
        sys.exit(f"at degree {last['degree']} the error stalls at {last['error']:.1e}, above {level:g}")


def tune_footing(trials, ladder, level, among):
    """The fastest run that meets the level, as the next finer must too: a probe can be right by luck."""
    best = None
    for degree, solver in among:
        for size, finer in pairwise(ladder):
            run = trials(Choice(degree, size, solver))
            if best and run["seconds"] > best["seconds"]:
                break
            # Two tolerances may end on the same mesh, which confirms nothing.
            later = (trials(Choice(degree, rung, solver))["error"] for rung in ladder[ladder.index(finer) :])
            changed = (error for error in later if error != run["error"])
            if run["error"] <= level and next(changed, math.inf) <= level:
                best = run
            if best and run["seconds"] * max(finer / size, size / finer) ** LEAST_GROWTH > best["seconds"]:
                break
    if not best:
        sys.exit(f"no two sizes in a row reach {level:g} on the footing")
    return best


def read_store(path):
    """runs: by problem and code. choices: by row and code."""
    return json.loads(path.read_text()) if path.exists() else {"runs": {}, "choices": {}}


def tune(runner, code, names, path, degrees=None, resume=False):
    """Choose for those rows, and keep the runs and the choices. Earlier runs are used only if `resume`."""
    store, warmed = read_store(path), set()
    for problem in () if resume else {ROWS[name].problem for name in names}:
        store["runs"].setdefault(problem, {})[code] = []
    for name in names:
        problem, level = ROWS[name].problem, ROWS[name].level

        def measure(choice, problem=problem):
            write_json(path, store)
            kernels = (problem, choice.degree, choice.solver) if code == "peer" else None
            if kernels not in warmed:
                runner.warm(code, problem, choice)
                warmed.add(kernels)
            run = runner(code, problem, choice)
            print(
                f"{code}, {problem}, {choice}: error {run['error']:.2e} in {run['seconds']:.1f} s", flush=True
            )
            figures = {key: float(f"{run[key]:.4g}") for key in ("error", "seconds")}
            return figures | {"estimated": runner.estimate}

        trials = Trials(measure, store["runs"].setdefault(problem, {}).setdefault(code, []))
        among = variants(code, problem, degrees)
        if problem == "footing":
            best = tune_footing(trials, LADDERS[code], level, among)
        else:
            best = tune_waves(trials, problem, level, among)
        store["choices"].setdefault(name, {})[code] = asdict(choice_of(best))
        write_json(path, store)
        print(f"{name}: {code} takes {choice_of(best)}, in {best['seconds']:.1f} s", flush=True)
