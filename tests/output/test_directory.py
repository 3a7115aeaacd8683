"""What a run does to the files of others, to users' names, and with many line samples."""

import resource
import tracemalloc
from xml.etree import ElementTree

import h5py
import numpy as np
import psutil
import pytest

from parporo.case import build_case
from parporo.errors import InputError
from parporo.output import histories
from parporo.output.names import distinct
from parporo.output.series import POLYHEDRA_NOTE
from parporo.plotting.figures import save
from parporo.plotting.histories import draw_probes
from tests.output.helpers import changed, contents, read_table, record, simulate
from tests.output.test_faults import COLUMN
from tests.output.test_fields import patch

SHORT = changed(COLUMN, time_steps=1)
OTHERS = {
    "summary.json": '{"status": "finished"}',
    "run.json": '{"launches": []}',
    "checkpoint-7.h5": "another program's",
    "resolved-case.toml": "[mesh]",
    "fields.pvd": '<VTKFile type="Collection"/>',
    "fields.vtkhdf": "",
    "fields/step-000001-0.vtu": '<VTKFile type="UnstructuredGrid"/>',
    "balance.csv": "step,time,money\n",
}


def lines(count, points):
    return [{"name": i, "start": [0, i / count], "end": [1, 0.5], "points": points} for i in range(count)]


@pytest.mark.parametrize("name", OTHERS)
def test_overwrite_refuses_to_delete_another_programs_file(comm, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(OTHERS[name])
    with pytest.raises(InputError, match=f"{name} is not"):
        record(comm, SHORT, tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == OTHERS[name]


@pytest.mark.parametrize("form", ["vtu", "vtkhdf"])
def test_overwrite_deletes_all_of_a_run_even_if_damaged_and_nothing_else(comm, tmp_path, form):
    record(comm, changed(COLUMN, line=lines(1, 2), output={"format": form, "checkpoint_every": 1}), tmp_path)
    cut = tmp_path / "checkpoint-000004.h5"
    cut.write_bytes(cut.read_bytes()[:100])
    with h5py.File(tmp_path / "checkpoint-000009.h5", "w") as file:
        file["weights"] = [1.0]
    before = contents(tmp_path)
    with pytest.raises(InputError, match="checkpoint-000009.h5 is not"):
        record(comm, SHORT, tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    (tmp_path / "checkpoint-000009.h5").rename(tmp_path / "checkpoint-9.1.h5")
    (tmp_path / "line-measured.csv").write_text("step,time,value\n")
    record(
        comm, changed(SHORT, probe=[], output={"every": 0, "checkpoint_every": 0}), tmp_path, overwrite=True
    )
    new = {".lock", "balance.csv", "boundaries.csv", "resolved-case.toml", "run.json", "summary.json"}
    assert {path.name for path in tmp_path.iterdir()} == new | {"checkpoint-9.1.h5", "line-measured.csv"}


@pytest.mark.parametrize("resume", [False, True])
def test_without_overwrite_the_files_of_others_are_moved_aside(comm, tmp_path, resume):
    record(comm, COLUMN, tmp_path, steps=2)
    names = ["summary.json", "run.json", "fields.pvd", "checkpoint-1.h5"]
    for name in names:
        (tmp_path / name).write_text(f"mine: {name}")
    record(comm, COLUMN, tmp_path, resume=resume)
    assert {f"mine: {name}".encode() for name in names} <= set(contents(tmp_path).values())


def test_odd_names_survive_tables_resuming_and_pictures(comm, tmp_path, capsys):
    names = ["well\r", "well\n", "a\0\x1b[2J", "\u2028;=1+1", "$x^$", "_low", "long" * 99]
    settings = changed(COLUMN, probe=[{"name": name, "at": [0.5, 0.5]} for name in names])
    record(comm, settings, tmp_path, steps=2)
    record(comm, settings, tmp_path, resume=True)
    table = read_table(tmp_path / "probes.csv")
    assert list(table)[4::3] == [f"pressure[{name}]" for name in names] and len(table["step"]) == 5
    assert capsys.readouterr().out.replace("\n", "").isprintable()
    figure = draw_probes(tmp_path / "probes.csv")
    assert len(figure.legends[0].texts) == len(names)
    save(figure, tmp_path / "probes.svg")
    ElementTree.parse(tmp_path / "probes.svg")


def test_a_table_with_an_earlier_releases_quoting_goes_on(comm, tmp_path):
    settings, path = changed(COLUMN, probe=[{"name": "a;b", "at": [0.5, 0.5]}]), tmp_path / "probes.csv"
    record(comm, settings, tmp_path, steps=2)
    path.write_text(path.read_text().replace('"', ""))
    record(comm, settings, tmp_path, resume=True)
    assert read_table(path)["step"].tolist() == [1, 2, 3, 4, 5]


def test_names_that_a_format_cannot_hold_stay_apart():
    assert distinct(["a.b", "a/b", "a_b", "", "\0", "A_b"], "[/.]") == [
        "a_b",
        "a_b-1",
        "a_b-2",
        "_",
        "_-4",
        "A_b",
    ]


@pytest.mark.parametrize(("count", "points", "limit"), [(2, 500_001, "1,000,000"), (10_001, 2, "10,000")])
def test_too_many_samples_are_refused_before_the_mesh_is_read(comm, count, points, limit):
    with pytest.raises(InputError, match=f"line.*the limit is {limit}$"):
        build_case(comm, changed(SHORT, line=lines(count, points), mesh={"file": "absent.msh"}))


@pytest.mark.mpi(ranks=[1, 3])
def test_more_lines_than_open_files_hold_the_solution(comm, shared_path, monkeypatch):
    """p = t (x - 2y)."""
    monkeypatch.setattr(histories, "ROWS_AT_ONCE", 4)
    monkeypatch.setattr(histories, "MANY_ROWS", 1000)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 60, limits[1]))
    try:
        summary = record(comm, patch(2, mesh={"cells": [2, 2]}, line=lines(100, 9)), shared_path)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert any("900 samples" in note for note in summary["notes"])
    for number in (0, 57, 99):
        table = read_table(shared_path / f"line-{number}.csv")
        assert len(table["y"]) == 18 and table["y"][0] == number / 100
        np.testing.assert_allclose(
            table["pressure"], table["time"] * (table["x"] - 2 * table["y"]), atol=1e-9
        )


def test_a_sample_takes_no_copy_of_its_cells_operators(comm):
    settings = changed(SHORT, mesh={"cells": [2, 2], "perturbation": 0.2}, discretization={"degree": 3})
    with simulate(comm, settings) as simulation:
        tracemalloc.start()
        simulation.sampler(np.linspace([0, 0], [1, 0.9], 20_000))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 20_000 * 1000


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(
    ("shape", "form", "noted"),
    [("voronoi", "vtkhdf", True), ("cartesian", "vtkhdf", False), ("voronoi", "vtu", False)],
)
def test_polyhedra_in_vtkhdf_get_a_note(comm, shared_path, shape, form, noted):
    settings = patch(3, mesh={"shape": shape, "cells": [2, 2, 1]}, output={"format": form})
    assert (POLYHEDRA_NOTE in record(comm, settings, shared_path)["notes"]) == noted
