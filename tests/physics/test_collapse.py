"""What a run of a yielding solid says at and beyond its limit load, and the factor of safety."""

import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parporo
from parporo.case import to_toml
from parporo.cli.main import main
from parporo.errors import Collapse, InputError
from parporo.mesh.generate import generate
from tests.output.helpers import read_table
from tests.physics.helpers import POLYGONS, TWO_CELLS, at, close, ranks, totals

ELASTIC = {"young_modulus": 1e4, "poisson_ratio": 0.3, "porous": False}
# Unconfined, it carries 2c cos φ / (1 - sin φ).
SOIL = ELASTIC | {"law": "mohr-coulomb", "cohesion": 10.0, "friction_angle": "30 deg"}
STRENGTH = 20 * 3**0.5
TRESCA = SOIL | {"friction_angle": 0}
CORNER = {"on": ["xmin", "ymin"], "normal_displacement": 0}
STEPS = {"end": 1.0, "steps": 4, "scheme": "bdf2"}


def pressed(stress):
    return [CORNER, {"on": "ymax", "normal_stress": stress}]


@ranks
@pytest.mark.parametrize("mesh", [TWO_CELLS, POLYGONS], ids=["squares", "polygons"])
def test_a_rising_load_ends_in_a_collapse_at_its_time(build, solver, mesh):
    run = build(mesh, material=[SOIL], boundary=pressed("-50 * t"), time=STEPS, solver=solver)
    with pytest.raises(Collapse, match="the body collapsed at t = ") as caught:
        run.run()
    assert caught.value.status == 3 and "Newton" not in str(caught.value)
    said = float(re.search(r"t = ([\d.]+)", str(caught.value))[1])
    assert said == pytest.approx(run.state.time, 1e-5) and 0.995 < said * 50 / STRENGTH <= 1


@pytest.mark.parametrize(
    ("tables", "when"),
    [
        ({"time": STEPS}, "between t = 0 and"),
        ({"time": {"steady": True}}, "under its steady loads"),
        ({"initial": {"state": "equilibrium"}}, "at t = 0, before"),
    ],
)
def test_a_load_that_is_too_large_from_the_start(build, tables, when):
    with pytest.raises(Collapse, match=f"the body collapsed {when}"):
        build(TWO_CELLS, material=[SOIL], boundary=pressed(-1.1 * STRENGTH), **tables).run()


def test_a_rising_pore_pressure_brings_a_body_down(build):
    wet = SOIL | {"porous": True, "mobility": 1.0}
    # Under 30 from above and 10 from the side, σ1' = 3 σ3' + STRENGTH at this pore pressure.
    sides = [{"on": "xmax", "normal_stress": -10}, {"on": "all", "pressure": "30 * t"}]
    run = build(TWO_CELLS, material=[wet], boundary=[*pressed(-60), *sides], time=STEPS)
    with pytest.raises(Collapse):
        run.run()
    assert 30 * run.state.time == pytest.approx((STRENGTH - 30) / 2, rel=0.1)


def test_a_body_that_follows_its_supports_flows_without_collapsing(solve):
    top = {"on": "ymax", "normal_displacement": "-0.2 * t"}
    run = solve(POLYGONS, material=[SOIL], boundary=[CORNER, top], time=STEPS)
    close(totals(run)["ymax"].force[1], -STRENGTH, 1e-5)
    assert not run.notes
    close(run.fields().means("yielded"), 1.0)


def test_a_soft_but_hardening_solid_stands_and_keeps_its_plastic_strain(solve):
    steel = ELASTIC | {"law": "von-mises", "yield_stress": 10.0, "hardening_modulus": 5.0}
    boundary = [
        {"on": "ymin", "normal_displacement": 0},
        {"on": "ymax", "normal_stress": "where(t < 0.6, 10.1, 0)"},
    ]
    time = {"times": [0.3, 0.6, 1.0]}
    run = solve(TWO_CELLS | {"axisymmetric": True}, material=[steel], boundary=boundary, time=time)
    close(at(run, "plastic_strain", [0.5, 0.5])[0], np.diag([-0.01, 0.02, -0.01]), 1e-7)
    close(at(run, "equivalent_plastic_strain", [0.5, 0.5]), 0.02, 1e-7)
    close(at(run, "effective_stress", [0.5, 0.5]), 0.0, 1e-6)


def strip(**top):
    sides = [{"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0}]
    return [*sides, {"on": "ymax", "where": "x < 1", **top}]


def test_forces_that_only_the_cells_stiffness_adds_get_a_note(solve):
    mesh = {"shape": "voronoi", "cells": [4, 2], "size": [4, 2]}
    run = solve(mesh, material=[TRESCA], boundary=strip(displacement_y="-t"), time=STEPS)
    assert any("has reached its limit load" in note for note in run.notes)


def test_flow_that_is_not_associated_gets_through_its_instabilities(solve, monkeypatch):
    from parporo.solvers.yielding_newton import YieldingNewton

    met, searched = [], YieldingNewton._searched

    def spy(newton, *arguments):
        met.append(newton.unstable)
        return searched(newton, *arguments)

    monkeypatch.setattr(YieldingNewton, "_searched", spy)
    square = generate(MPI.COMM_SELF, "cartesian", [9, 5], [9.0, 5.0]).local
    lines = [0, 0.4, 0.7, 0.9, 1, 1.1, 1.3, 1.8, 3, 6], [-4, -1.5, -0.6, -0.25, -0.1, 0]
    points = [np.take(line, index) for line, index in zip(lines, square.points.round().astype(int).T)]
    mesh, sand = replace(square, points=np.column_stack(points)), SOIL | {"dilation_angle": 0}
    run = solve(mesh, material=[sand], boundary=strip(normal_stress="-160 * t"), time={"end": 1, "steps": 2})
    assert any(met) and not run.statistics.rejected_steps
    close(totals(run)["ymin"].force[1], 120.0, 1e-5)


def test_the_result_does_not_depend_on_whether_a_stage_needed_parts(solve):
    mesh, time = {"cells": [8, 4], "size": [4, 2]}, {"steady": True}
    case = {"material": [TRESCA], "boundary": strip(normal_stress=-45), "time": time}
    whole, parts = solve(mesh, **case), solve(mesh, solver={"options": "-snes_max_it 4"}, **case)
    assert parts.statistics.newton_iterations > whole.statistics.newton_iterations > 4
    close(parts.state.vector, whole.state.vector, 1e-8)


def block(material, load, **tables):
    return parporo.Case(
        mesh=TWO_CELLS, material=material, boundary=pressed(-load), **{"time": STEPS} | tables
    )


@ranks
@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_the_factor_of_safety_divides_c_and_tan_phi(comm, factor):
    angle = np.arctan(np.tan(np.pi / 6) / factor)
    load = 2 * 10 / factor * np.cos(angle) / (1 - np.sin(angle))
    assert parporo.factor_of_safety(block(SOIL, load), comm) == pytest.approx(factor, rel=2e-3)


def test_the_factor_of_safety_holds_the_pore_pressure(comm):
    # Undrained, the pressure would fall as the soil dilates, and nothing would fail.
    wet = SOIL | {"porous": True, "mobility": 1e-12, "cohesion": 0}
    initial = {"state": "equilibrium", "pressure": 20, "stress": [-30, -40]}
    case = block(wet, 40, initial=initial).replace(
        {"boundary": [*pressed(-40), {"on": "xmax", "normal_stress": -30}]}
    )
    needed = np.tan(np.arcsin((20 - 10) / (20 + 10)))
    assert parporo.factor_of_safety(case, comm) == pytest.approx(np.tan(np.pi / 6) / needed, rel=2e-3)


def test_a_body_that_cannot_fail_has_no_factor_of_safety(comm):
    case = block(TRESCA, 5).replace({"boundary": [*pressed(-5), {"on": "xmax", "normal_displacement": 0}]})
    assert parporo.factor_of_safety(case, comm) is None
    with pytest.raises(InputError, match="material: a factor of safety needs a law with a strength"):
        parporo.factor_of_safety(block(ELASTIC, 5), comm)


def test_the_safety_command_writes_the_factor_the_mechanism_and_the_stress_path(tmp_path, capsys):
    # Too weak for its load, so that the first run collapses, and is replaced.
    tables = block(
        TRESCA, 25, probe={"name": "middle", "at": [0.5, 0.4]}, output={"format": "vtkhdf", "every": 1}
    ).tables
    (tmp_path / "case.toml").write_text(to_toml(tables))
    folder, words = tmp_path / "results", ["safety", str(tmp_path / "case.toml"), "--output"]
    for flags in ([], ["--resume"]):
        assert main([*words, str(folder), *flags]) == 0
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["factor_of_safety"] == pytest.approx(0.8, rel=2e-3)
        assert "factor of safety: 0." in capsys.readouterr().out and "below one" in summary["notes"][0]
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["results"]
    with h5py.File(folder / "fields.vtkhdf") as file:
        close(file["VTKHDF/PointData/failure_mechanism"][-1], 1.0, 1e-3)
    close(read_table(folder / "probes.csv")["effective_stress_yy[middle]"], -25.0, 1e-6)
    assert main([*words[1:], str(tmp_path / "plain")]) == 3
    assert "the body collapsed" in capsys.readouterr().err
