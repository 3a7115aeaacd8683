"""The shipped examples, as they stand, against their references."""

import runpy

import numpy as np
import pytest

from parporo.benchmarks.examples import compare, reservoir
from parporo.benchmarks.record import EXAMPLES, recorded
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh
from tests.launch import ROOT
from tests.physics.helpers import close, totals
from tests.plotting.labels import check_labels


def worst(comparison):
    """The largest error. The picture is checked on the way, which spares each example a second run."""
    check_labels(comparison.figure("example"))
    return max(panel.error for panel in comparison.panels)


@pytest.mark.parametrize(
    ("name", "accuracy"), [("terzaghi", 1e-3), ("two-layer", 1e-3), ("mandel", 1e-3), ("barry-mercer", 1e-2)]
)
def test_against_the_series(comm, name, accuracy):
    comparison = compare(comm, name)
    assert max([worst(comparison), *comparison.figures.values()]) < accuracy
    assert comparison.summary["mass_balance"] < 1e-8


def test_cryers_peak(comm):
    comparison = compare(comm, "cryer")
    assert comparison.figures["peak"] < 1e-2
    assert worst(comparison) < 1e-2


def test_adaptive_terzaghi_over_six_decades(comm):
    comparison = compare(comm, "terzaghi-adaptive")
    times = comparison.panels[1].curves[0].abscissa
    assert times[-1] / times[0] == pytest.approx(1e6)
    assert max(worst(comparison), *comparison.figures.values()) < 1e-3
    assert comparison.summary["steps"] + comparison.summary["rejected_steps"] < 150


def test_the_cantilever_has_no_checkerboard_and_keeps_its_identities(comm):
    comparison = compare(comm, "cantilever")
    close(list(comparison.figures.values()), 0, 1e-10)
    assert worst(comparison) < 1e-2
    # A checkerboard would turn at every cell of a vertical line; the true pressure turns twice at most.
    means = comparison.sections[0].values.reshape(24, 4, 24, 4).mean(axis=(1, 3))
    turns = (np.diff(np.sign(np.diff(means[:, 2:], axis=0)), axis=0) != 0).sum(axis=0)
    assert turns.max() <= 2


def test_the_cantilever_is_the_same_on_every_mesh_with_no_flow_at_all(comm):
    pressures = []
    for shape in ("cartesian", "simplex", "voronoi"):
        changes = [f"mesh.shape={shape}", "mesh.cells=[16,16]", "material.0.mobility=1e-14", "time.steps=1"]
        with recorded(comm, "cantilever", changes) as run:
            pressures.append(run.at("pressure", 1.0, 0.4, np.linspace(0.02, 0.98, 50)))
    close(pressures[1:], pressures[0], 0.02 * abs(pressures[0]).max())


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_the_column_stays_at_rest(comm, linear):
    comparison = compare(comm, "gravity-column", [f"solver.linear={linear}"])
    # Applied at once, its weight would settle it by 0.1 m.
    assert comparison.figures["motion of the top, in metres"] < 1e-7
    assert comparison.panels[0].error < 1e-6
    assert worst(comparison) < 1e-2


@pytest.mark.mpi(ranks=[2])
def test_injection_into_the_faulted_reservoir(comm):
    with recorded(comm, "reservoir") as run:
        comparison, sides = reservoir(run), totals(run.simulation)
    assert worst(comparison) < 1e-6
    assert comparison.figures["largest cell-by-cell mass defect"] < 1e-8
    assert 0.1 < comparison.figures["largest damage"] < 0.4
    # Glued, the faults are no boundary, and pass the pressure to the sand beyond them.
    assert run.summary["mesh"]["boundary_measure"] == pytest.approx(2 * (1000 * 400 + 1400 * 260))
    rise = run.probes["beyond"][5, 3] - 9810 * 1145
    assert 0.1e6 < rise < run.probes["near"][5, 3] - 9810 * 1120
    assert run.probes["top"][5, 2] > 1e-3
    assert sides["bottom"].reaction[2] == pytest.approx(2300 * 9.81 * 1260 * 1000 * 400, rel=1e-7)


def test_the_reservoir_is_as_rough_as_a_real_grid():
    mesh = load_mesh(EXAMPLES / "reservoir.grdecl")
    notes, volumes = " ".join(mesh.notes), measure(mesh).cell_measures
    assert all(
        trait in notes for trait in ("inactive cells", "pinched cells", "non-matching", "warped faces")
    )
    assert volumes.sum() == pytest.approx(1000 * 400 * 260)
    sand = mesh.regions["ROCKNUM_2"]
    assert volumes[sand].max() > 100 * volumes[sand].min()
    assert mesh.cell_data["PERMX"][sand].max() > 20 * mesh.cell_data["PERMX"][sand].min()
    assert {"F1", "F2"} <= mesh.boundaries.keys()


def check_ordinary(summary):
    assert not summary["notes"] and not summary["rejected_steps"]
    assert summary["newton_iterations"] <= 8 * summary["steps"]


@pytest.mark.parametrize(
    ("name", "accuracies"),
    [("strip-footing", [0.02]), ("staged-embankment", [0.015, 0.04]), ("wellbore", [0.01, 0.01])],
)
def test_ground_that_yields(comm, name, accuracies):
    comparison = compare(comm, name)
    check_labels(comparison.figure(name))
    check_ordinary(comparison.summary)
    errors = [*(panel.error for panel in comparison.panels), *comparison.figures.values()]
    np.testing.assert_array_less(errors, accuracies)


def test_the_slope_stands_and_then_fails_on_chens_spiral(comm):
    with recorded(comm, "slope") as run:
        check_ordinary(run.summary)
    comparison = compare(comm, "slope")
    assert comparison.summary["factor_of_safety"] == pytest.approx(1.368, rel=0.01)
    close(list(comparison.figures.values()), 0, 0.01)
    assert worst(comparison) < 0.07  # That is 0.6 m, and a cell is 0.8 m high.
    assert not comparison.summary["notes"]


def test_the_shipped_meshes_are_what_their_script_writes():
    script = runpy.run_path(str(ROOT / "scripts/studies/example_meshes.py"))
    for name, text in script["mesh_files"]().items():
        for shipped, written in zip((EXAMPLES / name).read_text().split(), text.split(), strict=True):
            assert shipped == written or float(shipped) == pytest.approx(float(written), abs=1e-13)


def test_the_command_prints_errors_and_draws(run_python, tmp_path):
    printed = run_python(
        "-m", "parporo.benchmarks", "mandel", "--set=time.steps=10", "--output=plots", ranks=2
    )
    assert "mandel: 10 steps" in printed.stdout
    assert (tmp_path / "plots" / "mandel.png").read_bytes().startswith(b"\x89PNG")
