#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""Time parporo against the fastest tuned Taylor-Hood solver that installs here.

speed     W1 (hencky.toml) and W2 (footing.toml) on regular and perturbed meshes. After one untimed run of
          each code, the two run in turn; the ratio is the median over those pairs of whole-process times.
accuracy  W1's error against time for k = 1 to 4, beside the peer's Q(k+1)/Q(k), which has the same orders.
plastic   W3, the footing with Mohr-Coulomb under a load that rises until a tenth of the soil has yielded,
          beside OpenGeoSys and beside our own run of the same case with an elastic law.

Both codes' errors are measured alike: the root mean square, over 400 quasi-random points, of the error in
the last state, which estimates its L2 norm. The unknowns are those of the global system, so parporo's are
the condensed ones. Run it on an idle machine.
"""

import argparse
import json
import shutil
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median

import numpy as np

from scripts.studies.common.peers import OPENGEOSYS, PEERS, fastest_peer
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
from scripts.studies.peers.workloads import COHESION, DILATION_ANGLE, FOOTING_END, FRICTION_ANGLE, LOAD

SAMPLE_COUNT = 400
PERTURBATION = 0.2
FOOTING_POINTS = [[0.5, 0.5, 1.0], [0.5, 0.5, 0.75]]
ACCURACY_CELLS = {1: (8, 16, 32, 64, 128), 2: (8, 16, 32, 64), 3: (4, 8, 16, 32), 4: (4, 8, 16, 32)}
# What W3 changes in the footing.
RISING_LOAD = [f'boundary.2.traction=[0, 0, "{LOAD} * t / {FOOTING_END}"]']
MOHR_COULOMB = [
    "material.0.law=mohr-coulomb",
    f"material.0.cohesion={COHESION}",
    f"material.0.friction_angle={FRICTION_ANGLE} deg",
    f"material.0.dilation_angle={DILATION_ANGLE} deg",
]


@dataclass(frozen=True)
class Workload:
    case: str
    cells: int
    steps: int
    perturbation: float = 0.0
    degree: int = 1
    scheme: str = "euler"
    tolerance: float | None = None  # each code's default

    def settings(self):
        dimension = 2 if self.case == "hencky" else 3
        return [
            f"mesh.cells={[self.cells] * dimension}",
            f"mesh.perturbation={self.perturbation}",
            f"time.steps={self.steps}",
            f"time.scheme={self.scheme}",
            f"discretization.degree={self.degree}",
            *([f"solver.tolerance={self.tolerance}"] if self.tolerance else []),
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
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(points, file)
        file.flush()
        return peer.run(options.pop("case"), ranks, points=file.name, **options)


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
    result = time_in_turn(workload, solvers, [], repeats)
    return result | {name: result[name] | answers for name, answers in codes.items()}


def compare_plastic(peer, workload, ranks, repeats):
    """The same for W3. The peer is slow and compiles nothing, so its answers come from a timed run."""
    print(f"running {workload}", flush=True)
    footing, plastic = replace(workload, case="footing"), RISING_LOAD + MOHR_COULOMB
    first = solve_with_parporo(footing, ranks, FOOTING_POINTS, [*plastic, f"output.every={workload.steps}"])
    solvers = {
        "parporo": lambda points: solve_with_parporo(footing, ranks, points, plastic),
        "elastic": lambda points: solve_with_parporo(footing, ranks, points, RISING_LOAD),
        "peer": lambda points: solve_with_peer(peer, workload, ranks, points),
    }
    result = time_in_turn(workload, solvers, FOOTING_POINTS, repeats)
    for name, run in (("parporo", first), ("peer", result["peer"]["runs"][0])):
        result[name] |= footing_answers(run["values"]) | {"yielded": run["yielded"]}
    return result


def time_in_turn(workload, solvers, points, repeats):
    """Each solver's runs and their medians, and the ratios of parporo's times to the peer's."""
    rounds = [{name: solve(points) for name, solve in solvers.items()} for _ in range(repeats)]
    result = {"workload": asdict(workload)}
    for name in solvers:
        runs = [turn[name] for turn in rounds]
        result[name] = {key: median(run[key] for run in runs) for key in ("seconds", "memory")}
        result[name] |= {"unknowns": runs[0]["unknowns"], "runs": runs}
    ratios = ratios_to(result, "peer", "seconds")
    return result | {"ratio": median(ratios), "ratios": ratios}


def ratios_to(result, other, key):
    """parporo's figure over another solver's, in each round."""
    return [ours[key] / theirs[key] for ours, theirs in zip(result["parporo"]["runs"], result[other]["runs"])]


def rows_of(result, peer):
    workload = result["workload"]
    size = f"{workload['cells']}{'²' if workload['case'] == 'hencky' else '³'}"
    mesh = "perturbed" if workload["perturbation"] else "regular"
    ratio = f"{result['ratio']:.2f} ({min(result['ratios']):.2f} to {max(result['ratios']):.2f})"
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
            "time ratio": ratio if name == "parporo" else "",
            "peak MiB": f"{code['memory']:.0f}",
            "displacement": solid,
            "pressure": fluid,
        }


def plastic_rows(result, peer):
    """What W3 measures besides the columns of `rows_of`."""
    summaries = [run["summary"] for run in result["parporo"]["runs"]]
    ours, theirs = summaries[0], result["peer"]["runs"][0]
    law = median(summary["seconds"]["law"] / summary["seconds"]["total"] for summary in summaries)
    rows = [
        ("yielded share", *(f"{result[name]['yielded']:.1%}" for name in ("parporo", "peer"))),
        (
            "Newton iterations a step",
            f"{ours['newton_iterations'] / ours['steps']:.1f}",
            f"{theirs['solves'] / result['workload']['steps']:.1f}",
        ),
        (
            "iterations a linear solve",
            f"{ours['linear_iterations'] / ours['linear_solves']:.1f}",
            f"{theirs['iterations'] / theirs['solves']:.1f}",
        ),
        ("rejected steps", ours["rejected_steps"], ""),
        ("the law's share of the time", f"{law:.1%}", ""),
        ("time over the elastic run's", f"{median(ratios_to(result, 'elastic', 'seconds')):.2f}", ""),
        ("memory over the peer's", f"{median(ratios_to(result, 'peer', 'memory')):.2f}", ""),
    ]
    return [dict(zip(("", "parporo", peer.title), row)) for row in rows]


def plot_accuracy(results, peer, ranks, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for axes, field, unit in zip(figure.subplots(1, 2), ("displacement", "pressure"), ("m", "Pa")):
        for degree in sorted({result["workload"]["degree"] for result in results}):
            chosen = [result for result in results if result["workload"]["degree"] == degree]
            for name, style, label in (
                ("parporo", "o-", f"parporo k = {degree}"),
                ("peer", "x--", f"{peer.title} Q{degree + 1}/Q{degree}"),
            ):
                times, errors = (
                    [result[name][key] for result in chosen] for key in ("seconds", f"{field}_error")
                )
                axes.loglog(times, errors, style, color=f"C{degree - 1}", label=label)
        axes.set_xlabel(f"whole-process time on {ranks} core{'s' * (ranks > 1)} (s)")
        axes.set_ylabel(f"RMS error of the {field} at t = 1 s ({unit})")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=120)
    return figure


def workloads_of(arguments):
    if arguments.study == "plastic":
        return [Workload("plastic", arguments.cells or (8 if arguments.small else 16), 10)]
    meshes = {"regular": [0.0], "perturbed": [PERTURBATION], None: [0.0, PERTURBATION]}[arguments.mesh]
    if arguments.study == "accuracy":
        # The solution is quadratic in time, so BDF2 leaves the error in space alone.
        return [
            Workload("hencky", cells, 20, meshes[0], degree, "bdf2", 1e-10)
            for degree, levels in ACCURACY_CELLS.items()
            for cells in (levels[:2] if arguments.small else levels)
        ]
    sizes = {"W1": ("hencky", 16, 20), "W2": ("footing", 8, 10)}
    if not arguments.small:
        sizes = {"W1": ("hencky", 64, 320), "W2": ("footing", 24, 10)}
    return [
        Workload(*size, mesh)
        for name, size in sizes.items()
        if arguments.only in (None, name)
        for mesh in meshes
    ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", nargs="?", choices=["speed", "accuracy", "plastic"], default="speed")
    parser.add_argument("-n", "--ranks", type=positive, default=2)
    parser.add_argument("--repeats", type=positive, default=3, help="timed runs of each code (3)")
    parser.add_argument("--peer", choices=[peer.name for peer in PEERS])
    parser.add_argument("--only", choices=["W1", "W2"], help="one workload of the speed study")
    parser.add_argument(
        "--mesh", choices=["regular", "perturbed"], help="default: both for speed, regular for accuracy"
    )
    parser.add_argument("--cells", type=positive, help="along each side, in the plastic study (16)")
    parser.add_argument("--small", action="store_true", help="small meshes, to try the script out")
    parser.add_argument("--output", type=Path, default=Path("results/benchmark"), help="default: %(default)s")
    arguments = parser.parse_args()
    plastic = arguments.study == "plastic"
    if plastic and (arguments.peer or arguments.only or arguments.mesh == "perturbed"):
        parser.error("the plastic study has one peer and one workload, on a regular mesh")
    if arguments.cells and (not plastic or arguments.cells % 4):
        parser.error("--cells is for the plastic study, and a multiple of 4 so that cells fit the footing")

    peer, results = fastest_peer(arguments.peer, [OPENGEOSYS] if plastic else PEERS), []
    measure = compare_plastic if plastic else compare
    arguments.output.mkdir(parents=True, exist_ok=True)
    stem = arguments.output / arguments.study
    record = {"machine": machine(), "ranks": arguments.ranks, "peer": peer.packages(), "results": results}
    for workload in workloads_of(arguments):
        results.append(measure(peer, workload, arguments.ranks, arguments.repeats))
        write_json(stem.with_suffix(".json"), record)
    text = table([row for result in results for row in rows_of(result, peer)])
    if plastic:
        text += "\n" + table(plastic_rows(results[0], peer))
    text += f"\n{record['machine']}; {arguments.ranks} ranks; medians of {arguments.repeats} runs in turn.\n"
    stem.with_suffix(".md").write_text(text)
    if arguments.study == "accuracy":
        plot_accuracy(results, peer, arguments.ranks, stem.with_suffix(".png"))
    print(f"\n{text}Saved as {stem}.*")


if __name__ == "__main__":
    main()
