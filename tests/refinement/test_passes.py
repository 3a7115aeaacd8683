"""Refining to a tolerance or a size, and what the finer mesh keeps of the case."""

import numpy as np
import pytest

import parporo
from tests.refinement.cases import l_shape, solved, strip


@pytest.mark.parametrize("degree", [1, 2])
def test_the_optimal_order_on_an_l_shaped_body(comm, degree):
    """Uniform meshes give 0.27 in unknowns at any degree. The error is against the singular solution."""
    sizes, errors = [], []
    for most in (5_000, 25_000):
        summary = solved(l_shape(degree, max_unknowns=most), comm)[1]
        assert 0.8 * most < summary["unknowns"]["total"] <= most
        assert not summary["notes"]
        sizes.append(summary["unknowns"]["total"])
        errors.append(summary["errors"]["displacement_relative"])
    assert -np.log(errors[1] / errors[0]) / np.log(sizes[1] / sizes[0]) > 0.85 * (degree + 1) / 2


@pytest.mark.mpi(ranks=[1, 3], covering=1)
@pytest.mark.parametrize("shape", ["cartesian", "simplex", "voronoi"])
@pytest.mark.parametrize(("cells", "most"), [((4, 4), 1_500), ((2, 2, 2), 4_000)], ids=["2D", "3D"])
def test_every_shape_is_refined_within_the_limit(comm, shape, cells, most):
    case = strip(cells, shape, tolerance=1e-4, max_unknowns=most).replace({"time.steps": 1})
    solution, summary = solved(case, comm)
    first, *_, last = summary["refinement"]["passes"]
    assert first["unknowns"] < last["unknowns"] == summary["unknowns"]["total"] <= most
    assert summary["error_estimate"] == last["error_estimate"] < first["error_estimate"]
    assert not summary["refinement"]["tolerance_met"]
    assert sum("refine.max_unknowns" in note for note in summary["notes"]) == 1
    assert summary["mesh"]["measure"] == pytest.approx(1)
    assert np.linalg.norm(solution.cell_means("error_estimate")) == pytest.approx(summary["error_estimate"])
    assert len(solution.cell_centres()) == last["cells"]


def test_steps_are_those_of_the_last_mesh(comm):
    case = strip(tolerance=0.05)
    solution, summary = solved(case, comm)
    assert summary["error_estimate"] <= 0.05 < summary["refinement"]["passes"][-2]["error_estimate"]
    with parporo.Simulation(case, comm) as simulation:
        steps = [(each.step, len(each.cell_centres())) for each in simulation.steps()]
        assert steps == [(step, summary["mesh"]["cells"]) for step in (1, 2)]
        for name, values in simulation.solution.history().items():
            np.testing.assert_allclose(values, solution.history()[name], atol=1e-12)
        assert len(simulation.summary()["refinement"]["passes"]) == len(summary["refinement"]["passes"])


def test_an_empty_table_only_estimates(comm):
    solution, summary = solved(strip(), comm)
    assert summary["mesh"]["cells"] == 16
    assert 0 < summary["error_estimate"] < 1
    assert "refinement" not in summary
    assert "error_estimate" in solution.field_names()
    solution, summary = solved(strip().replace({"refine": None}), comm)
    assert "error_estimate" not in {*summary, *solution.field_names()}


def test_a_short_first_step_counts_little(comm):
    """Its drained layer is far thinner than any cell."""
    plain = solved(strip().replace({"time": {"times": [0.05, 0.1]}}), comm)[1]
    early = solved(strip().replace({"time": {"times": [1e-9, 1e-7, 0.05, 0.1]}}), comm)[1]
    assert early["error_estimate"] == pytest.approx(plain["error_estimate"], rel=1e-3)


@pytest.mark.mpi(ranks=[1, 3])
def test_selections_keep_their_meaning(comm):
    """Each `where` has slack that fine cells would fall into, and the load's edge is inside a given face."""
    changes = {
        "boundary.2": {"where": "y > 0.9 and x < 0.4375", "traction": [0, -1]},
        "boundary.3": {"on": "xmin", "displacement": 0},
        "fault": {"name": "f", "where": "abs(x - 0.5) < 0.1", "friction_coefficient": 1, "slip": False},
        "time.steps": 1,
    }
    summary = solved(strip(max_unknowns=4_000).replace(changes), comm)[1]
    assert summary["totals"][0]["value"] == pytest.approx([0, -0.4375])
    assert summary["faults"]["f"]["area"] == pytest.approx(1)


@pytest.mark.mpi(ranks=[1, 3])
def test_values_by_cell_and_stages_follow_the_cells(comm):
    case = strip(max_unknowns=1_500)
    moduli = 1e3 * (1 + np.arange(16.0))
    material = case.tables["material"] | {"young_modulus": {"cell_values": moduli}, "poisson_ratio": 0}
    dug = {"where": "x > 0.75 and y > 0.75", "active": [0, 0.05]}
    solution, _ = solved(
        case.replace({"material": [material | {"where": "x < 0.75 or y < 0.75"}, material | dug]}), comm
    )
    centres, given = solution.cell_centres(), case.mesh.cell_centres(comm)
    assert len(centres) > 16
    expected = moduli[abs(centres[:, None] - given).max(axis=2).argmin(axis=1)]
    expected[(centres > 0.75).all(axis=1)] = np.nan
    stress, strain = (solution.cell_means(f"{name}_yy") for name in ("effective_stress", "strain"))
    np.testing.assert_allclose(stress / strain, expected, rtol=1e-8)


def test_cells_stay_wider_than_a_bore(comm):
    well = {"name": "w", "at": [0.4, 0.4], "radius": 0.01, "rate": 1e-2}
    case = strip(tolerance=1e-3, max_unknowns=20_000).replace({"well": well, "boundary.2.normal_stress": 0})
    coarse, fine = (solved(each, comm)[1] for each in (case.replace({"refine": {}}), case))
    assert fine["mesh"]["cells"] > 16
    assert fine["wells"]["w"]["pressure"] == pytest.approx(coarse["wells"]["w"]["pressure"], rel=0.03)
    assert [note for note in fine["notes"] if "cannot be made smaller" in note] == fine["notes"] != []


def test_a_jump_in_the_data_ends_the_refinement(comm):
    """Its energy is infinite, so no mesh meets the tolerance."""
    punch = {"on": "ymax", "displacement": [0, "-0.01*(x < 0.5)"]}
    case = strip((2, 2), tolerance=0.01, max_unknowns=50_000).replace(
        {"boundary.2": punch, "time": {"steady": True}}
    )
    summary = solved(case, comm)[1]
    assert any("hardly falls" in note for note in summary["notes"])


def test_a_factor_of_safety_is_refused(comm):
    with pytest.raises(parporo.InputError, match="refine: .* factor of safety"):
        parporo.factor_of_safety(strip(tolerance=0.1), comm)


def test_what_changes_gets_cells_beside_a_standing_load(comm):
    """Late in consolidation the strain rate is singular at the clamped corner, and not at the load's edge."""
    case = strip((8, 8), tolerance=0.99).replace({"boundary.0.on": ["ymin", "xmax"], "time.steps": 5})
    with parporo.Simulation(case, comm) as simulation:
        simulation.run()
        estimate, centres = simulation._analysis.estimate, simulation._analysis.mesh.geometry.cell_centres
        shares, priorities = estimate.shares, estimate.priorities()
    corner = centres.sum(axis=1).argmax()
    assert priorities.sum() == pytest.approx(shares.sum())
    assert priorities[corner] > 1.2 * shares[corner]
