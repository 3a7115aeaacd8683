"""The initial datum, the initial solve, and bodies whose mean pressure is left to a constraint."""

import numpy as np
import pytest

from parporo.errors import InputError
from scripts.studies.verify_orders import manufactured
from tests.scheme.runs import assert_same, built, changed, solution, solved, summary

# λ + 2μ = 4.
MATERIAL = {"lame_lambda": 2.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "mobility": 1.0}
SEALED = {
    "mesh": {"shape": "voronoi", "cells": [4, 4]},
    "discretization": {"degree": 2},
    "time": {"end": 1.0, "steps": 2},
    "material": [MATERIAL],
    "boundary": [{"on": "all", "displacement": [0, 0]}],
    "probe": [{"name": "a", "at": [0.3, 0.6]}],
    "solver": {"tolerance": 1e-11},
}
ROLLERS = {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0}
each_solver = pytest.mark.parametrize("linear", ["direct", "fieldsplit"])


def mean_pressure(simulation):
    space = simulation.system.space
    constants = space.split(simulation.state.vector).pressure[:, 0]
    return space.sum([constants @ np.sqrt(space.mesh.geometry.cell_measures)])[0]


@pytest.mark.mpi(ranks=[1, 3])
@each_solver
@pytest.mark.parametrize("storage", [0.0, 0.3])
def test_the_initial_solve_gives_the_undrained_response(comm, storage, linear):
    """A column under a load of 3: 4 ε - α p = -3 and C0 p + α ε = φ⁰, even beside the drained face."""
    top = {"on": "ymax", "normal_stress": "-3 - t", "pressure": 0}
    settings = changed(
        SEALED,
        material={"storage": storage},
        boundary=[ROLLERS, top],
        initial={"solve": True, "fluid_content": 0.1},
        solver={"linear": linear},
    )
    strain, pressure = np.linalg.solve([[4, -0.8], [0.8, storage]], [-3, 0.1])
    with built(comm, settings) as simulation:
        probe = simulation.probes()["a"]
        assert simulation.state.time == 0
    assert [*probe["displacement"], probe["pressure"]] == pytest.approx([0, 0.6 * strain, pressure], abs=1e-8)


@pytest.mark.parametrize("storage", [0.0, 0.5])
def test_the_initial_solve_converges_and_changes_no_later_step(comm, storage):
    def settings_of(cells, solve):
        settings = manufactured(2, 1, "simplex", "hencky-mises", storage, cells)
        return changed(settings, initial={"solve": solve}, probe=[{"name": "a", "at": [0.5, 0.5]}])

    assert_same(solution(comm, settings_of(3, True)), solution(comm, settings_of(3, False)), 1e-9)
    exact = [0.3 + 0.2 * np.sin(0.85), 0.15 + 0.2 * np.cos(0.1)]
    misses = []
    for cells in (4, 8):
        with built(comm, settings_of(cells, True)) as simulation:
            misses.append(np.linalg.norm(np.subtract(simulation.probes()["a"]["displacement"], exact)))
    assert misses[1] < misses[0] / 4


@pytest.mark.mpi(ranks=[1, 3])
@each_solver
@pytest.mark.parametrize("boundary", [{"displacement": [0, 0]}, {"normal_displacement": 0}])
def test_the_mean_pressure_of_a_sealed_body_is_zero(comm, linear, boundary):
    """The force is α ∇p for p = x² - 1/3, whose flux and source balance; the solid stays where it is."""
    settings = changed(
        SEALED,
        boundary=[{"on": "all", **boundary}, {"on": "xmax", "outflow": -2}],
        load={"force": ["1.6*x", 0], "source": -2},
        solver={"linear": linear},
    )
    with solved(comm, settings) as simulation:
        assert abs(mean_pressure(simulation)) < 1e-12
        probe = simulation.probes()["a"]
    assert [*probe["displacement"], probe["pressure"]] == pytest.approx([0, 0, 0.09 - 1 / 3], abs=1e-8)


@each_solver
@pytest.mark.parametrize(
    ("change", "pressure"),
    [
        ({"material": {"storage": 0.25}}, 4.0),
        ({"boundary": [ROLLERS]}, 4 / 0.8**2),
    ],
    ids=["storage", "free face"],
)
def test_the_constraint_is_off_where_the_equations_fix_the_mean(comm, change, pressure, linear):
    settings = changed(SEALED, load={"source": 1}, solver={"linear": linear}, **change)
    assert summary(comm, settings)["probes"]["a"]["pressure"] == pytest.approx(pressure)


@each_solver
def test_a_jump_in_alpha_fixes_the_mean(comm, linear):
    """Two halves between fixed ends: 4 ε - α p is the same in both, and their ε are opposite.

    One long step evens out the pressure. The content is 0.8 ε / 2 - 0.4 ε / 2, with ε = 0.4 p / 8.
    """
    settings = changed(
        SEALED,
        mesh={"shape": "cartesian"},
        material=[MATERIAL, MATERIAL | {"where": "x > 0.5", "biot_coefficient": 0.4}],
        boundary=[{"on": "all", "normal_displacement": 0}],
        initial={"fluid_content": 0.01},
        time={"end": 1e4, "steps": 2},
        solver={"linear": linear},
    )
    assert summary(comm, settings)["probes"]["a"]["pressure"] == pytest.approx(1.0, rel=1e-4)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"load": {"source": "x - 0.4"}}, "load.source"),
        ({"load": {"source": "where(t < 0.5, 0, 1e-9)"}}, "load.source"),
        ({"initial": {"fluid_content": "x"}}, "initial.fluid_content"),
        ({"initial": {"fluid_content": "x", "solve": True}}, "initial.fluid_content"),
        ({"boundary": [{"on": "all", "displacement": ["t*x", 0]}]}, "boundary"),
        ({"boundary": [{"on": "all", "displacement": [0, 0]}, {"on": "xmin", "outflow": 1}]}, "boundary"),
        ({"well": [{"at": [0.2, 0.2], "rate": 1}]}, "well"),
        ({"exact": {"displacement": [0, 0], "pressure": "cos(pi*x)"}, "load": {"source": 1}}, "load.source"),
    ],
)
def test_incompatible_data_are_refused(comm, change, key):
    with pytest.raises(InputError, match=f"{key}.*incompatible data"):
        summary(comm, changed(SEALED, **change))


@pytest.mark.parametrize(
    "change",
    [
        {"load": {"source": "cos(pi*x) * exp(t + y)"}},
        {"well": [{"at": [0.2, 0.2], "rate": "t"}, {"at": [0.7, 0.9], "rate": "-t"}]},
        {"boundary": [{"on": "all", "displacement": ["t*t*x", 0]}], "load": {"source": "0.8 * 2*t"}},
        {"initial": {"fluid_content": "x - 0.5", "solve": True}},
    ],
)
def test_compatible_data_are_accepted(comm, change):
    with solved(comm, changed(SEALED, **change)) as simulation:
        assert abs(mean_pressure(simulation)) < 1e-12
        assert simulation.state.step == 2
