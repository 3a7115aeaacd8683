"""Every axis of every kind of figure has a label with a unit. The examples' tests check their own."""

import json

import pytest

import parporo
from parporo.plotting import fields
from parporo.plotting.histories import draw_line, draw_probes
from parporo.plotting.studies import PHASES, draw_convergence, draw_scaling
from parporo.results.fields import NAMES
from scripts.studies.common.accuracy_picture import plot_accuracy
from scripts.studies.common.tuning import STORE, read_store
from tests.api.helpers import patch
from tests.plotting.labels import check_labels

ERRORS = "h,steps,displacement,displacement_order,pressure,pressure_order\n"
RUN = dict.fromkeys(("ranks", "cells", "efficiency", "iterations", "memory", *PHASES), 1)


def test_every_field_in_a_plane(monkeypatch):
    monkeypatch.setattr(fields, "PIXELS", 100)
    check_labels(parporo.Simulation(patch()).run().plot(*NAMES, "strain_xy"))


@pytest.mark.parametrize("view", [{}, {"slice": "z"}], ids=["map and section", "slice"])
def test_fields_in_space(monkeypatch, view):
    monkeypatch.setattr(fields, "PIXELS", 100)
    exact = {"displacement": [0, 0, 0], "pressure": "t * x"}
    solution = parporo.Simulation(patch(parporo.Mesh.box([1, 1, 1], [900, 600, 30]), exact=exact)).run()
    check_labels(solution.plot("pressure", "displacement_z", "strain", **view))


@pytest.mark.parametrize(
    ("draw", "text"),
    [
        (draw_probes, "step,time,displacement_x[a],pressure[a]\n1,1,0,3e6\n"),
        (draw_line, "step,time,distance,displacement_x,pressure\n1,1,0,0.002,0\n"),
        (draw_convergence, ERRORS + "2,2,8,,4,\n1,8,2,2,1,2\n"),
        (draw_convergence, ERRORS + "1,2,8,,4,\n1,4,2,2,2,1\n"),
        (draw_scaling, json.dumps([RUN])),
    ],
    ids=["probes", "line", "orders in space", "orders in time", "scaling"],
)
def test_tables(tmp_path, draw, text):
    (tmp_path / "table").write_text(text)
    check_labels(draw(tmp_path / "table"))


def test_the_accuracy_study(tmp_path):
    check_labels(plot_accuracy(read_store(STORE)["runs"], tmp_path / "accuracy.svg"))
