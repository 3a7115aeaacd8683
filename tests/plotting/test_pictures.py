"""What the figures hold, and the command that writes them."""

import json
import sys

import numpy as np
import pytest

import parporo
from parporo.cli.main import main
from parporo.mesh.generate import generate
from parporo.plotting import fields
from parporo.plotting.histories import draw_line, draw_probes
from parporo.plotting.section import PlaneCut
from parporo.plotting.studies import PHASES, draw_convergence, draw_scaling
from tests.api.helpers import patch, pressure


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(fields, "PIXELS", 400)


def pixels(axes):
    """The image's values, and the coordinates that the axes give them."""
    [image] = axes.images
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    rows, columns = ((np.arange(count) + 0.5) / count for count in values.shape)
    assert image.origin == "lower"
    return values, *np.meshgrid(left + (right - left) * columns, bottom + (top - bottom) * rows)


def length(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()


def test_a_concave_cell_shows_its_polynomial_and_nothing_beyond():
    mesh = parporo.Mesh([[0, 0], [2, 0], [2, 0.5], [1, 0.5], [1, 1], [0, 1]], [range(6)])
    figure = parporo.Simulation(patch(mesh)).run().plot("pressure", "strain_xy", "darcy_flux")
    (values, x, y), (shear, *_), (flux, *_) = (pixels(axes) for axes in figure.axes[:3])
    assert np.array_equal(values.mask, (x > 1) & (y > 0.5 + 1e-9))
    assert abs(values - pressure(x, y, 1)).max() < 1e-8
    assert abs(shear - 1.5 * x).max() < 1e-8
    assert abs(flux - 1.25**0.5).max() < 1e-8
    assert [axes.get_title() for axes in figure.axes[:3]] == [
        "pressure (Pa)",
        "strain_xy (dimensionless)",
        "|darcy_flux| (m/s)",
    ]


def test_a_slice_shows_the_field_on_its_plane():
    exact = {"displacement": [0, 0, 0], "pressure": "1e3 * t * (x + 2*y + 4*z)"}
    solution = parporo.Simulation(patch(parporo.Mesh.box([1, 2, 1], [1, 2, 3]), exact=exact)).run()
    figure = solution.plot("pressure", slice="x = 25 cm")
    values, y, z = pixels(figure.axes[0])
    assert abs(values - (0.25 + 2 * y + 4 * z)).max() < 1e-7
    assert (figure.axes[0].get_title(), figure.axes[0].get_ylabel()) == ("pressure (kPa)", "z (m)")
    for names, plane, message in (
        (["stress_xx"], None, "no field 'stress_xx'"),
        ([], "z=4", "runs from 0 to 3"),
        ([], "w=1", "an axis and a place"),
    ):
        with pytest.raises(parporo.InputError, match=message):
            solution.plot(*names, slice=plane)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("plane", [None, "y=0", "y=0.3", "y=2"])
def test_a_section_has_each_line_once(comm, plane):
    section = PlaneCut(generate(comm, "cartesian", [3, 2, 2], [1, 2, 4]), plane)
    assert (length(section.outline), length(section.edges)) == pytest.approx((10, 2 * 4 + 1))


def test_histories_are_drawn_in_readable_units(tmp_path):
    path = tmp_path / "probes.csv"
    path.write_text(
        'step,time,"displacement_x[a,b]","displacement_y[a,b]","pressure[a,b]"\n'
        "1,86400,1e-19,-0.002,3e6\n2,432000,0,-0.004,1e6\n3,518"
    )
    figure = draw_probes(path)
    first, second, third = figure.axes
    assert (first.get_xlabel(), first.get_ylabel()) == ("time (day)", "pressure (MPa)")
    assert first.lines[0].get_xydata().tolist() == [[1, 3], [5, 1]]
    assert (second.get_ylim(), third.lines[0].get_ydata().tolist()) == ((-0.04, 0.04), [-2, -4])
    assert [text.get_text() for text in figure.legends[0].texts] == ["a,b"]
    rows = (f"{step},{step},{place},0,0,0,0,{step * place}\n" for step in range(1, 12) for place in (0, 2))
    path.write_text("step,time,distance,x,y,displacement_x,displacement_y,pressure\n" + "".join(rows))
    assert [line.get_ydata()[1] for line in draw_line(path).axes[0].lines] == [2, 6, 10, 14, 18, 22]


def test_studies(tmp_path):
    path = tmp_path / "table"
    heading = "h,steps,displacement,displacement_order,pressure,pressure_order\n"
    for rows, label, places in (
        ("0.5,2,8,,0,\n0.25,8,2,2,0,\n", "cell size h (m)", [0.5, 0.25]),
        ("1,2,8,,4,\n1,4,2,2,2,1\n", "number of time steps", [2, 4]),
    ):
        path.write_text(heading + rows)
        axes = draw_convergence(path).axes[0]
        assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == (label, places)
        assert [text.get_text() for text in axes.texts] == ["order 2.00"]
    same = {"cells": 8, "iterations": 1, "memory": 90}
    runs = ((1, 8, 1), (4, 4, 0.5))
    path.write_text(
        json.dumps([same | {"ranks": n, "efficiency": e} | dict.fromkeys(PHASES, s) for n, s, e in runs])
    )
    assert draw_scaling(path).axes[0].lines[-1].get_xydata().tolist() == [[1, 8], [4, 2]]
    for draw in (draw_convergence, draw_scaling, draw_probes, draw_line):
        path.write_text("step,time,a\n1,2,3\n")
        with pytest.raises(parporo.InputError, match="as parporo wrote it"):
            draw(path)


def test_the_command_draws_what_it_can_and_names_what_it_lacks(tmp_path, capsys, monkeypatch):
    def plot(*words, status):
        assert main(["plot", *map(str, words)]) == status
        return "".join(capsys.readouterr())

    assert "holds no checkpoint" in plot(tmp_path, status=2)
    assert "not a directory" in plot(tmp_path / "absent", status=2)
    simulation = parporo.Simulation(patch(probe={"name": "a $", "at": [0.5, 0.5]}))
    simulation.record(tmp_path)
    simulation.run()
    assert "did you mean 'pressure'" in plot(tmp_path, "--fields", "presure", "--format", "svg", status=2)
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["probes.svg"]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install 'parporo[plot]'" in plot(tmp_path, status=2)


def test_a_window_shows_a_part_of_the_mesh():
    solution = parporo.Simulation(patch(parporo.Mesh.box([2, 2]))).run()
    _, x, y = pixels(solution.plot("pressure", window=[0.25, 0.5, -1, 0.25]).axes[0])
    assert 0.25 < x.min() < x.max() < 0.5 and 0 < y.min() < y.max() < 0.25
    with pytest.raises(parporo.InputError, match="window: holds no part of the mesh"):
        solution.plot(window=[2, 3, 0, 1])
