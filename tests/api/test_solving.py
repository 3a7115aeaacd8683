"""Stepping, evaluating, recording and reopening."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import parporo
from parporo import InputError, Mesh, Simulation, Solution
from tests.api.helpers import assert_is_patch, column, patch, pressure

both = pytest.mark.mpi(ranks=[1, 3])


@both
def test_solutions_outlive_their_steps_and_simulation(comm):
    with Simulation(patch().replace({"time.steps": 4}), comm) as simulation:
        first = next(simulation.steps())
        assert not simulation.finished and simulation.solution is first
        solutions = [first, *simulation.steps()]
        assert simulation.finished and simulation.run().step == 4
    for step, solution in enumerate(solutions, 1):
        assert_is_patch(solution, step / 4)
    with pytest.raises(InputError, match="closed"):
        simulation.run()


@both
def test_every_field_at_any_points(comm):
    solution = Simulation(patch(), comm).run()
    x, y = point = [0.3, 0.6]
    strain = np.array([[y, 1.5 * x, 0], [1.5 * x, -1, 0], [0, 0, 0]])
    stress = 2 * np.trace(strain) * np.eye(3) + 3 * strain
    expected = {
        "displacement": [x * y, x**2 - y],
        "pressure": pressure(x, y, 1),
        "strain": strain,
        "effective_stress": stress,
        "total_stress": stress - pressure(x, y, 1) * np.eye(3),
        "darcy_flux": [-0.5, 1],
        "fluid_content": 0.1 * pressure(x, y, 1) + np.trace(strain),
    }
    assert solution.field_names() == tuple(expected)
    for name, value in expected.items():
        np.testing.assert_allclose(solution.evaluate(name, point), value, atol=1e-8)
        assert solution.evaluate(name, np.zeros((2, 5, 2))).shape == (2, 5, *np.shape(value))
        assert solution.evaluate(name, []).shape == (0, *np.shape(value))
    assert np.isnan(solution.evaluate("pressure", [[2, 0.5], [np.nan, 0]])).all()
    own = np.random.default_rng(comm.rank).random((5000 * (1 - comm.rank % 2), 2))
    np.testing.assert_allclose(solution.evaluate("pressure", own), pressure(*own.T, 1), atol=1e-8)


@pytest.mark.mpi(ranks=[3])
@pytest.mark.timeout(60)
def test_one_ranks_mistake_is_raised_on_all(comm):
    simulation = Simulation(patch(), comm)
    with pytest.raises(InputError, match="initial.solve"):
        _ = simulation.solution
    solution, last = simulation.run(), comm.rank == 2
    for attempt, message in (
        (lambda: solution.evaluate("pressure", [0, 0, 0] if last else [0, 0]), "the mesh is 2D"),
        (lambda: solution.evaluate("strain" if last else "pressure", [0, 0]), "different fields"),
        (lambda: solution.cell_means("presure"), "did you mean 'pressure'"),
        (lambda: Simulation(patch().replace({"time.end": 1 + last}), comm), "time.end: differs"),
        (lambda: Simulation(patch(Mesh.box([2, 2 + last])), comm), "mesh.cells.1: differs"),
        (lambda: Simulation(patch(load={"source": lambda x, t: x / (1 // (not last))}), comm).run(), "Zero"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()
    assert_is_patch(solution, 1)


@pytest.mark.mpi(ranks=[3])
def test_an_ensemble_on_groups_of_unequal_size(comm):
    colour = min(comm.rank, 1)
    group, case = comm.Split(colour), column(young_modulus=1, poisson_ratio=0)
    for modulus in range(1 + colour, 4, 2):
        solution = Simulation(case.replace({"material.0.young_modulus": modulus}), group).run()
        assert solution.evaluate("displacement", [0.5, 1])[1] == pytest.approx(-1 / modulus)
    group.Free()
    with pytest.raises(InputError, match="has been freed"):
        solution.evaluate("pressure", [0, 0])


@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
def test_what_is_set_before_the_first_solve_holds(linear):
    simulation = Simulation(patch().replace({"solver.linear": linear}), petsc_options="-snes_max_it 17")
    snes, ksp, calls = simulation.snes, simulation.ksp, []
    ksp.setType("gcr")
    ksp.setTolerances(rtol=1e-3, max_it=77)
    ksp.setMonitor(lambda ksp, iteration, norm: calls.append(iteration))
    assert_is_patch(simulation.run(), 1)
    assert np.count_nonzero(calls) == simulation.summary()["linear_iterations"] > 0
    simulation.close()
    assert (ksp.getType(), ksp.rtol, ksp.max_it, snes.getTolerances()[3]) == ("gcr", 1e-3, 77, 17)
    assert Simulation(patch()).snes.getTolerances()[3] != 17


def test_another_preconditioner_is_asked_for_as_an_option():
    simulation = Simulation(patch())
    simulation.ksp.getPC().setType("ilu")
    with pytest.raises(InputError, match="-pc_type ilu"):
        simulation.run()


@both
def test_a_run_is_recorded_resumed_and_opened_on_one_rank(comm, shared_path):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.4, 0.7]])
    case = patch(Mesh(points, [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]))
    folder, moved = shared_path / "run", shared_path / "moved"
    with Simulation(case, comm) as simulation:
        simulation.record(folder)
        next(simulation.steps())
    assert json.loads((folder / "summary.json").read_text())["status"] == "stopped"
    assert_is_patch(Solution.read(folder, comm=comm), 0.5)

    simulation = Simulation(case, comm)
    simulation.record(folder, resume=True)
    assert [solution.step for solution in simulation.steps()] == [2]
    assert simulation.summary() == json.loads((folder / "summary.json").read_text())
    comm.barrier()
    if comm.rank == comm.size - 1:
        folder.rename(moved)
        assert_is_patch(Solution.read(moved), 1)


def test_a_run_with_functions_opens_with_its_case(tmp_path):
    case = column(law=lambda strain: 4 * strain)
    simulation = Simulation(case)
    simulation.run()
    simulation.record(tmp_path)
    assert (tmp_path / "fields.pvd").exists()
    with pytest.raises(InputError, match="Python functions"):
        Solution.read(tmp_path)
    assert Solution.read(tmp_path, case).evaluate("strain", [0.5, 0.5])[1, 1] == pytest.approx(-0.25)
    with pytest.raises(InputError, match="another mesh"):
        Solution.read(tmp_path, case.replace({"mesh.size": [1, 2]}))
    with pytest.raises(InputError, match="no checkpoint"):
        Solution.read(tmp_path / "absent")


def test_a_dropped_recording_frees_its_directory_and_a_stop_ends_one(tmp_path):
    for stop in (None, parporo.Stop(max_walltime=0)):
        simulation = Simulation(patch())
        simulation.record(tmp_path, stop=stop)
        next(simulation.steps())
    assert (simulation.run().step, simulation.finished) == (1, False)
    assert json.loads((tmp_path / "earlier-1" / "summary.json").read_text())["status"] == "stopped"
    with pytest.raises(InputError, match="resume=True"):
        simulation.run()


@pytest.mark.mpi(ranks=[2])
@pytest.mark.timeout(60)
def test_leaving_a_block_by_an_error_waits_for_no_other_rank(comm):
    simulation = Simulation(patch(), comm)
    if comm.rank == 0:
        with pytest.raises(ZeroDivisionError), simulation:
            for _ in simulation.steps():
                _ = 1 / 0
    else:
        next(simulation.steps())
    assert comm.allreduce(1, MPI.SUM) == 2
    assert_is_patch(Simulation(patch(), comm).run(), 1)
