"""W1 and W2: both codes on the same mesh, in turn.

The errors of W1 are the root mean square, over quasi-random points, of the error in the last state, which
estimates its L2 norm. The unknowns are those of the global system, so parporo's are the condensed ones.
"""

import shutil
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

import numpy as np

from scripts.studies.common.runs import EXAMPLES, case_arguments, read_summary, run_parporo

SAMPLE_COUNT = 400
PERTURBATION = 0.2
FOOTING_POINTS = [[0.5, 0.5, 1.0], [0.5, 0.5, 0.75]]
SIZES = {"W1": ("hencky", 64, 320), "W2": ("footing", 24, 10)}
SMALL_SIZES = {"W1": ("hencky", 16, 20), "W2": ("footing", 8, 10)}


@dataclass(frozen=True)
class Workload:
    case: str
    cells: int
    steps: int
    perturbation: float = 0.0
    degree: int = 1
    scheme: str = "euler"

    def settings(self):
        dimension = 2 if self.case == "hencky" else 3
        return [
            f"mesh.cells={[self.cells] * dimension}",
            f"mesh.perturbation={self.perturbation}",
            f"time.steps={self.steps}",
            f"time.scheme={self.scheme}",
            f"discretization.degree={self.degree}",
        ]


def solve_with_parporo(workload, ranks, points, changes=()):
    """`changes` are further settings. If they ask for field files, the yielded share is read from those."""
    with tempfile.TemporaryDirectory() as scratch:
        case, folder = (
            Path(shutil.copy(EXAMPLES / f"{workload.case}.toml", scratch)),
            Path(scratch, "results"),
        )
        settings = [*workload.settings(), *changes]
        with case.open("a") as file:
            file.writelines(
                f'\n[[probe]]\nname = "sample{n}"\nat = {point}\n' for n, point in enumerate(points)
            )
        seconds = run_parporo(ranks, case_arguments(case, folder, settings))
        summary, yielded = read_summary(folder), yielded_share(folder)
    return {
        "yielded": yielded,
        "seconds": seconds,
        "memory": sum(summary["peak_memory_mb"]),
        "unknowns": summary["unknowns"]["condensed"],
        "values": [summary["probes"][f"sample{n}"] for n in range(len(points))],
        "summary": {key: value for key, value in summary.items() if key != "probes"},
    }


def yielded_share(folder):
    """The mean over equal cells of the field `yielded`, or None if the run wrote no fields."""
    import meshio

    pieces = [meshio.read(path).point_data["yielded"] for path in folder.glob("fields/*.vtu")]
    return float(np.concatenate(pieces).mean()) if pieces else None


def solve_with_peer(peer, workload, ranks, points):
    options = asdict(workload)
    return peer.run(options.pop("case"), ranks, points, **options)


def sample_points():
    from scipy.stats import qmc

    return qmc.Halton(2, seed=0).random(SAMPLE_COUNT).tolist()


def hencky_errors(values, points, window):
    """Root-mean-square errors against the exact solution, averaged over the last `window` of time."""
    x, y = np.pi * np.transpose(points)
    displacement = (1 - window + window**2 / 3) * np.sin(x) * np.sin(y)
    pressure = -(1 - window / 2) * np.sin(x + y) / np.pi
    misses = {
        "displacement_error": np.array([value["displacement"] for value in values]) - displacement[:, None],
        "pressure_error": np.array([value["pressure"] for value in values]) - pressure,
    }
    return {name: float(np.linalg.norm(miss) / np.sqrt(len(points))) for name, miss in misses.items()}


def footing_answers(values):
    return {"settlement": values[0]["displacement"][2], "pressure": values[1]["pressure"]}


def compare(peer, workload, ranks, repeats):
    """Both codes' accuracy, from a first run that also fills their caches, and then their times."""
    print(f"running {workload}", flush=True)
    points = sample_points() if workload.case == "hencky" else FOOTING_POINTS
    solvers = {
        "parporo": lambda points: solve_with_parporo(workload, ranks, points),
        "peer": lambda points: solve_with_peer(peer, workload, ranks, points),
    }
    codes = {}
    for name, solve in solvers.items():
        values = solve(points)["values"]
        if workload.case == "footing":
            codes[name] = footing_answers(values)
        else:
            # The paper's Euler scheme approximates step averages; the peer's approximates point values.
            averaged = name == "parporo" and workload.scheme == "euler"
            codes[name] = hencky_errors(values, points, 1 / workload.steps if averaged else 0)
    result = {"workload": asdict(workload)} | time_in_turn(solvers, [], repeats)
    return result | {name: result[name] | answers for name, answers in codes.items()}


def time_in_turn(solvers, given, repeats):
    """Each solver's runs and their medians, and the ratios of parporo's times to the peer's."""
    rounds = [{name: solve(given) for name, solve in solvers.items()} for _ in range(repeats)]
    result = {}
    for name in solvers:
        runs = [turn[name] for turn in rounds]
        result[name] = {key: median(run[key] for run in runs) for key in ("seconds", "memory")}
        result[name] |= {"unknowns": runs[0]["unknowns"], "runs": runs}
    ratios = ratios_to(result, "peer", "seconds")
    return result | {"ratio": median(ratios), "ratios": ratios}


def ratios_to(result, other, key):
    """parporo's figure over another solver's, in each round."""
    return [ours[key] / theirs[key] for ours, theirs in zip(result["parporo"]["runs"], result[other]["runs"])]


def spread(ratios):
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def rows_of(result, peer):
    workload = result["workload"]
    size = f"{workload['cells']}{'²' if workload['case'] == 'hencky' else '³'}"
    mesh = "perturbed" if workload["perturbation"] else "regular"
    for name, title in (("parporo", "parporo"), ("peer", peer.title)):
        code = result[name]
        if workload["case"] == "hencky":
            solid, fluid = (f"error {code[key]:.2e}" for key in ("displacement_error", "pressure_error"))
        else:
            solid, fluid = f"{code['settlement']:.6f} at top", f"{code['pressure']:.4f} below"
        yield {
            "workload": f"{workload['case']}, {size} {mesh}, k = {workload['degree']}",
            "steps": workload["steps"],
            "code": title,
            "unknowns": f"{code['unknowns']:,}",
            "seconds": f"{code['seconds']:.2f}",
            "time ratio": spread(result["ratios"]) if name == "parporo" else "",
            "peak MiB": f"{code['memory']:.0f}",
            "displacement": solid,
            "pressure": fluid,
        }
