"""A staged run's files, resumes and refusals."""

from math import inf

import numpy as np
import pytest

from parporo import Case, Simulation, Solution
from parporo.errors import InputError, SolverError
from parporo.materials.law import Law
from parporo.mesh.load import repair_mesh
from parporo.mesh.raw import CellBlock, RawMesh
from parporo.stepping import schemes
from tests.output.helpers import (
    arrays_of,
    assert_same_results,
    changed,
    points_of,
    read_series,
    read_summary,
    read_table,
    record,
    record_on,
)
from tests.phases.cases import ROLLERS, SOIL, site
from tests.physics.helpers import at, close, ranks
from tests.scheme.runs import built

QUIET = {"progress": False}
# At the ends of its steps: 0.1, 0.2, 0.25, 0.5, 0.6, 0.75, 0.8 and 1.
CELLS = [6, 6, 5, 5, 9, 9, 9, 8]


@pytest.mark.mpi(ranks=[3])
def test_resuming_in_and_between_phases_on_other_ranks(comm, shared_path):
    settings = changed(site(steps=4, scheme="bdf2"), output_format="vtkhdf")
    whole = record_on(1, comm, settings, shared_path / "whole", **QUIET)
    for count, steps in ((3, 2), (1, 4), (3, 6), (2, None)):
        summary = record_on(count, comm, settings, shared_path / "parts", steps, resume=True, **QUIET)
    assert summary["notes"] == whole["notes"]
    if comm.rank == 0:
        assert_same_results(shared_path / "parts", shared_path / "whole", 1e-8)
        assert [grid.GetNumberOfCells() for _, grid in read_series(shared_path / "parts")] == [6, *CELLS]


def test_the_files_and_the_api_show_the_present_cells(comm, tmp_path):
    with Simulation(Case(**site())) as simulation:
        assert "stage from t = 0.2 to 0.5 s: 5 cells, boundary.0, boundary.1, well.0" in simulation.check()
        simulation.record(tmp_path)
        solutions = list(simulation.steps())
    assert [np.isfinite(each.cell_means("pressure")).sum() for each in solutions] == CELLS
    assert read_summary(tmp_path)["probes"]["bank"]["pressure"] is None
    pit = read_table(tmp_path / "probes.csv")["pressure[pit]"]
    assert np.flatnonzero(np.isnan(pit)).tolist() == [3, 4]
    loads = read_table(tmp_path / "boundaries.csv")["force_y[ymax]"]
    assert not loads[:5].any() and (loads[5:] < 0).all()
    last, grid = Solution.read(tmp_path), read_series(tmp_path)[-1][1]
    np.testing.assert_allclose(last.cell_means("strain"), solutions[-1].cell_means("strain"), atol=1e-12)
    assert (
        sorted(arrays_of(grid.GetCellData())["cell"])
        == np.flatnonzero(~np.isnan(last.cell_means("pressure"))).tolist()
    )
    corner = (points_of(grid) == [3, 3, 0]).all(axis=1)
    drawn = arrays_of(grid.GetPointData())["displacement"][corner, :2]
    np.testing.assert_allclose(drawn, last.evaluate("displacement", [[3, 3]]), atol=1e-12)


def test_a_resumed_case_may_add_a_phase_but_not_change_the_past(comm, tmp_path):
    """The first run has no window at all, and its field file was not made to take another grid."""
    plain = site(steps=2) | {"material": [SOIL], "boundary": [ROLLERS], "well": [], "initial": {}}
    plain = changed(plain, output_format="vtkhdf")

    def dug_at(time):
        return changed(plain, time_end=2, time_steps=4) | {
            "material": [SOIL, SOIL | {"where": "y > 2 and x > 1", "active": [0, time]}]
        }

    record(comm, plain, tmp_path / "parts", **QUIET)
    with pytest.raises(InputError, match="material.active: at t = 1 s .* differ in 2 cells"):
        record(comm, dug_at(0.5), tmp_path / "parts", resume=True, **QUIET)
    record(comm, dug_at(1), tmp_path / "parts", resume=True, **QUIET)
    record(comm, dug_at(1), tmp_path / "whole", **QUIET)
    assert_same_results(tmp_path / "parts", tmp_path / "whole", 1e-8)


def test_one_field_file_takes_polyhedra_that_come_and_go(comm, tmp_path):
    """The upper cell's top is warped, so it alone is a polyhedron."""
    points = np.array([[x, y, z] for z in (0, 1, 2) for y in (0, 1) for x in (0, 1)], dtype=float)
    points[-1, 2] += 0.2
    mesh = repair_mesh(
        RawMesh(points, [CellBlock("hexahedron", np.add.outer([0, 4], [0, 1, 3, 2, 4, 5, 7, 6]))])
    )
    settings = {
        "time": {"end": 3, "steps": 3},
        "material": [SOIL, SOIL | {"where": "z > 1", "active": [1, 2]}],
        "boundary": [{"where": "z == 0", "displacement": [0, 0, 0]}],
        "output": {"every": 1, "format": "vtkhdf"},
    }
    record(comm, settings, tmp_path, mesh=mesh, **QUIET)
    grids = [grid for _, grid in read_series(tmp_path)]
    faces = [[grid.GetCell(i).GetNumberOfFaces() for i in range(grid.GetNumberOfCells())] for grid in grids]
    assert faces[::2] == [[6], [6]] and faces[1][0] == 6 < faces[1][1]
    assert [points_of(grid)[:, 2].max() for grid in grids] == [1, 2.2, 1]


def test_a_placed_material_that_is_changed_on_resuming_moves_nothing(comm):
    """Nor does it leave a force behind when it is dug out."""

    def covered(modulus):
        cover = {"where": TOP, "active": [1, 3], "young_modulus": modulus, "biot_coefficient": 0}
        bent = [{"on": "ymin", "displacement": ["x * x", "x * x"]}]
        return column({"biot_coefficient": 0}, cover, time={"end": 4, "steps": 4}) | {"boundary": bent}

    with built(comm, covered(50)) as first, built(comm, covered(500)) as second:
        before = [at(first, "displacement", [0.2, 1.9]) for _ in zip(range(2), first.steps())]
        second.restore(first.snapshot())
        close([*before, *(at(second, "displacement", [0.2, 1.9]) for _ in second.steps())], before[0], 1e-7)


def test_a_phase_whose_first_step_fails_leaves_the_one_before_to_go_on_from(comm, tmp_path, monkeypatch):
    def failing(solver, state, end):
        if state.time >= 0.5:
            raise SolverError("too heavy")
        return schemes.euler(solver, state, end)

    with monkeypatch.context() as patch, pytest.raises(SolverError, match="too heavy"):
        patch.setitem(schemes.SCHEMES, "euler", failing)
        record(comm, site(), tmp_path / "parts", **QUIET)
    assert np.isfinite(Solution.read(tmp_path / "parts").cell_means("pressure")).sum() == 5
    record(comm, site(), tmp_path / "parts", resume=True, **QUIET)
    record(comm, site(), tmp_path / "whole", **QUIET)
    assert_same_results(tmp_path / "parts", tmp_path / "whole", 1e-8)


def column(*materials, boundary=(), **tables):
    return {
        "mesh": {"cells": [1, 3], "size": [1, 3]},
        "time": {"end": 10, "steps": 1},
        "material": [SOIL | material for material in materials or [{}]],
        "boundary": [{"on": "ymin", "displacement": [0, 0]}, *boundary],
    } | tables


MIDDLE, TOP = "y > 1 and y < 2", "y > 2"
REFUSED = {
    "material.1.active: from t = 4 s on, .* free rigid motion": column(
        {}, {"where": MIDDLE, "active": [0, 4]}
    ),
    "free rigid .* from t = 0 to 4 s, before material.1.active": column(
        {}, {"where": MIDDLE, "active": [4, 9]}
    ),
    "material.0.active: from t = 4 s on, the mesh has no cells": column({"active": [0, 4]}),
    "no cells .* from t = 0 to 4 s, before material.0.active": column({"active": [4, inf]}),
    "boundary.0.active: from t = 4 s on, .* free rigid": column()
    | {"boundary": [ROLLERS | {"active": [0, 4]}]},
    "from t = 3 s on, boundary.1.pressure and boundary.2.outflow conflict": column(
        boundary=[
            {"on": "ymax", "pressure": 0, "active": [0, 4]},
            {"on": "ymax", "outflow": 0, "active": [3, 5]},
        ]
    ),
    "boundary.1 selects no faces .* while it is active, but 1 inside": column(
        {}, {"where": TOP, "active": [0, 4]}, boundary=[{"where": "y == 2", "pressure": 0, "active": [0, 4]}]
    ),
    "from t = 4 s on, well.0: the point .* is outside": column(
        {}, {"where": TOP, "active": [0, 4]}, well=[{"at": [0.5, 2.5], "rate": 1, "active": [0, 5]}]
    ),
    "probe.0: the point .* is outside": column(
        {}, {"where": TOP, "active": [4, 5]}, probe=[{"name": "sky", "at": [0.5, 4]}]
    ),
    "material.0.active: must end after it begins": column({"active": [4, 4]}),
    "material.0.active: expected two times": column({"active": 4}),
    "material.0.active.0: ": column({"active": [-1, 4]}),
    "material.0.active.1: ": column({"active": [0, "4 m"]}),
}


@ranks
def test_a_phase_that_cannot_be_solved_is_refused_before_any_is(comm):
    for message, settings in REFUSED.items():
        with pytest.raises(InputError, match=message), built(comm, settings):
            pass


def test_a_law_that_needs_a_stress_cannot_be_placed(comm, monkeypatch):
    monkeypatch.setattr(Law, "needs_stress", True)
    settings = column({}, {"where": TOP, "active": [4, inf]})
    with pytest.raises(InputError, match="material.1.active: .* cannot be placed"), built(comm, settings):
        pass


def test_what_never_acts_is_noted_and_times_that_differ_by_rounding_are_one(comm):
    pit, concrete = {"where": TOP, "active": [0, 0.3]}, {"where": TOP, "active": [0.1 * 3, 10]}
    drains = [
        {"where": "y == 1 or y == 3", "pressure": 0},
        {"where": "y == 2", "pressure": 0, "active": [11, 12]},
    ]
    with built(comm, column({}, pit, concrete, boundary=drains)) as run:
        assert [state.time for state in run.steps()] == [0.3, 10]
        late, inner = run.notes
        assert late.startswith("boundary.2.active: the window opens only after")
        assert inner.startswith("boundary.1.pressure: ignored on 1 face inside the mesh")
