"""The problems that both codes race on, and one run of either code on one of them."""

import resource
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from scripts.studies.common.equal_meshes import FOOTING_POINTS, footing_answers
from scripts.studies.common.peers import GMSH, PEERS
from scripts.studies.common.runs import EXAMPLES, ROOT, case_arguments, read_summary, run_parporo, timed

CASES = ROOT / "scripts/studies/cases"
DOLFINX = PEERS[0]
CODES = {"parporo": "parporo", "peer": DOLFINX.title}
# The footing's answers, to which fine meshes converge at these ten steps.
FOOTING_ANSWERS = {"settlement": -0.012777, "pressure": 8.500}
FOOTING_STEPS = 10
# [refine] starts from the coarsest box whose cells fit the footing.
FIRST_CELLS = 4
# Two ranks take about this share of one rank's processor time.
TWO_RANK_SHARE = 0.55


@dataclass(frozen=True)
class Choice:
    """How a code solves a problem.

    degree: of the pressure; the peer's displacement has one more.
    size: cells along an edge; but `refine.tolerance` for parporo's footing, and an edge's length for `tets`.
    solver: the peer's.
    """

    degree: int
    size: float
    solver: str | None = None


def gmsh_mesh(shape, edge):
    """The path, less its suffix, of a mesh that is made once and kept."""
    if not GMSH.install():
        sys.exit("the race needs Gmsh")
    stem = GMSH.home / "meshes" / f"{shape}-{edge:.6g}".replace(".", "_")
    if not stem.with_suffix(".npz").exists():
        stem.parent.mkdir(exist_ok=True)
        mesher = Path(__file__).with_name("gmsh_mesher.py")
        timed([GMSH.home / "bin" / "python", "-P", mesher, shape, edge, stem], GMSH.environment())
    return stem


def mesh_of(problem, choice):
    """None for the footing, whose boxes the codes make."""
    if problem == "tets":
        return gmsh_mesh("footing", choice.size)
    shape = {"waves3d": "cube", "waves2d": "square"}.get(problem)
    return shape and gmsh_mesh(shape, 1 / choice.size)


def footing_errors(answers):
    return {f"{name}_error": abs(answers[name] / true - 1) for name, true in FOOTING_ANSWERS.items()}


def run_ours(problem, choice, mesh, ranks, changes):
    settings = [f"discretization.degree={choice.degree}"]
    if mesh:
        case = CASES / ("footing-tets.toml" if problem == "tets" else f"{problem}.toml")
        settings.append(f"mesh.file={mesh}.msh")
    else:
        case = EXAMPLES / "footing.toml"
        settings += [f"mesh.cells={[FIRST_CELLS] * 3}", f"refine.tolerance={choice.size}"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "results")
        seconds = run_parporo(ranks, case_arguments(case, folder, [*settings, *changes]))
        summary = read_summary(folder)
    if problem.startswith("waves"):
        errors = {f"{name}_error": summary["errors"][f"{name}_l2"] for name in ("strain", "pressure")}
    else:
        errors = footing_errors(footing_answers([summary["probes"][name] for name in ("top", "below")]))
    sizes = {"memory": sum(summary["peak_memory_mb"]), "unknowns": summary["unknowns"]["condensed"]}
    return {"seconds": seconds, **sizes, **errors}


def run_peer(problem, choice, mesh, ranks):
    options = {"degree": choice.degree, "solver": choice.solver, "mesh": mesh and f"{mesh}.npz"}
    if problem.startswith("waves"):
        return DOLFINX.run(problem, ranks, case=CASES / f"{problem}.toml", **options)
    cells = None if mesh else choice.size
    run = DOLFINX.run("footing", ranks, FOOTING_POINTS, cells=cells, steps=FOOTING_STEPS, **options)
    return run | footing_errors(footing_answers(run.pop("values")))


@dataclass(frozen=True)
class Runner:
    """changes: more settings for parporo. estimate: take two ranks' time from one rank's processor time."""

    ranks: int
    changes: tuple[str, ...] = ()
    estimate: bool = False

    def __call__(self, code, problem, choice):
        """Whole-process `seconds`, `memory`, `unknowns`, both errors, and the larger as `error`."""
        mesh, ranks = mesh_of(problem, choice), 1 if self.estimate else self.ranks
        before = processor_seconds()
        if code == "peer":
            run = run_peer(problem, choice, mesh, ranks)
        else:
            run = run_ours(problem, choice, mesh, ranks, self.changes)
        if self.estimate:
            run["seconds"] = TWO_RANK_SHARE * (processor_seconds() - before)
        return run | {"error": max(value for key, value in run.items() if key.endswith("_error"))}

    def warm(self, code, problem, choice):
        """Fill a code's cache of compiled kernels, which does not depend on the mesh, by a tiny run."""
        if code == "parporo":
            problem, choice = "tets", Choice(1, 0.5)
        tiny = {"waves3d": 1, "waves2d": 4, "footing": FIRST_CELLS, "tets": 0.5}[problem]
        self(code, problem, Choice(choice.degree, tiny, choice.solver))


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@dataclass(frozen=True)
class Row:
    """A line of the race. `must` and `aim` bound our time over the peer's; `level` is the error to reach."""

    title: str
    problem: str
    must: float
    aim: float
    level: float | None = None


ROWS = {
    "3d-coarse": Row("3D, tetrahedra", "waves3d", 1.0, 0.5, 5e-4),
    "3d-fine": Row("3D, tetrahedra", "waves3d", 1.0, 0.5, 6e-6),
    "2d-coarse": Row("2D, Hencky-Mises, triangles", "waves2d", 1.0, 0.5, 1e-2),
    "2d-fine": Row("2D, Hencky-Mises, triangles", "waves2d", 1.0, 0.5, 6e-7),
    "footing": Row("the footing, refined against uniform", "footing", 0.33, 0.1, 1e-3),
    "tets": Row("the footing, the same tetrahedra", "tets", 2.0, 1.0),
    "W1": Row("W1, the same squares", "hencky", 0.75, 0.5),
    "W2": Row("W2, the same cubes", "footing", 0.34, 0.2),
}
