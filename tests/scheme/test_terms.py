"""What the design promises: a new term is one file, and a law's history moves only with accepted steps."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from parporo.case import build_case
from parporo.errors import SolverError
from parporo.materials.law import Law, SampledLaw
from parporo.model import system
from parporo.simulation import Analysis
from tests.scheme.runs import built, solved

ROCK = {"young_modulus": 1e7, "poisson_ratio": 0, "mobility": 1.0}
GUIDE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture
def foundation(monkeypatch):
    """The worked example of the guide, listed as it says."""
    (code,) = re.findall(r'```python\n("""A spring foundation.*?)```', GUIDE.read_text(), re.S)
    assert len(code.splitlines()) < 60
    module = {}
    exec(code, module)
    monkeypatch.setattr(system, "TERMS", [*system.TERMS, module["SpringFoundation"]])
    return module["MODULUS"]


def pressed_column(mesh, linear, **rock):
    return {
        "mesh": mesh | {"size": [1, 10]},
        "time": {"end": 1e3, "steps": 2},
        "solver": {"linear": linear},
        "material": [ROCK | rock],
        "boundary": [
            {"on": ["xmin", "xmax"], "normal_displacement": 0},
            {"on": "ymax", "normal_displacement": -0.01, "pressure": 0},
        ],
    }


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("linear", ["direct", "fieldsplit"])
@pytest.mark.parametrize(
    "mesh", [{"cells": [1, 2]}, {"cells": [4, 6]}, {"shape": "voronoi", "cells": [3, 4]}], ids=str
)
def test_the_guides_spring_foundation_acts_in_series_with_a_column(comm, foundation, mesh, linear):
    with solved(comm, pressed_column(mesh, linear)) as run:
        base = run.fields().at("displacement", np.array([[0.4, 0.0]]))[0, 1]
        assert base == pytest.approx(-0.01 * 1e6 / (1e6 + foundation), rel=1e-6)
        assert run.statistics.newton_iterations <= 2 and not run.notes


def test_every_terms_tangent_is_the_derivative_of_its_residual(comm, foundation):
    rock = {"law": "damage", "storage": 1e-7, "biot_coefficient": "0.5 + 0.3 * x", "mobility": 1e-7}
    with built(comm, pressed_column({"shape": "voronoi", "cells": [3, 3]}, "direct", **rock)) as run:
        model = run.system
        at, along = 0.01 * np.random.default_rng(0).normal(size=(2, model.space.size))
        change = (model.evaluate(at + 1e-5 * along, 0.3) - model.evaluate(at - 1e-5 * along, 0.3)) / 2e-5
        for found, expected in zip(
            *map(model.space.split, (model.product(along, 0.3, model.tangents(at)), change))
        ):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * abs(expected).max())


class Ratchet(Law, SampledLaw):
    """Unit stiffness, halved beyond the deepest vertical strain so far. That is its history, and σ_zz."""

    linear, variables = False, 1

    def sample(self, site):
        return self

    def respond(self, strain, history):
        deepest = np.minimum(history, strain[1])
        stress = np.concatenate([strain, deepest])
        stress[1] -= deepest[0] / 2
        return stress, deepest

    def tangent(self, strain, history):
        tangent = np.eye(3)[..., None, None] * np.ones(strain.shape[1:])
        tangent[1, 1] -= (strain[1] < history[0]) / 2
        return tangent


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("scheme", ["bdf2", "sdirk3"])
def test_a_history_moves_only_with_accepted_steps(comm, monkeypatch, scheme):
    """The step to the deepest load is solved once in full and then thrown away, for shorter ones."""
    load = {"table": [[0, 0], [1, -0.01], [2, 0]]}
    settings = {
        "mesh": {"cells": [1, 2]},
        "time": {"end": 2, "steps": 2, "scheme": scheme},
        "material": [ROCK | {"biot_coefficient": 0, "storage": 1}],
        "boundary": [
            {"on": ["xmin", "xmax", "ymin"], "normal_displacement": 0},
            {"on": "ymax", "normal_stress": load},
        ],
    }
    case = build_case(comm, settings)
    problem = replace(case.problem, materials=(replace(case.problem.materials[0], law=Ratchet()),))
    with closing(Analysis(problem, case.mesh)) as run:
        honest = run.stepper._scheme

        def failing_once(*arguments):
            honest(*arguments)
            monkeypatch.setattr(run.stepper, "_scheme", honest)
            raise SolverError("discarded")

        monkeypatch.setattr(run.stepper, "_scheme", failing_once)
        middle, seen = np.array([[0.5, 0.3]]), {}
        for state in run.steps():
            fields = run.fields()
            seen[state.time] = (
                fields.at("strain", middle)[0, 1, 1],
                fields.at("effective_stress", middle)[0, 2, 2],
            )
        np.testing.assert_allclose(
            [seen[0.25], seen[1], seen[2]], [[-0.005] * 2, [-0.02] * 2, [-0.01, -0.02]]
        )
        snapshot = run.snapshot()
    with closing(Analysis(problem, case.mesh)) as again:
        again.restore(snapshot)
        np.testing.assert_allclose(again.fields().at("effective_stress", middle)[0, 2, 2], -0.02)
        assert again.notes == run.notes
