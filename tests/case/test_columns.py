"""Index columns, labels, units in headings, and marks that may separate thousands."""

import re

import numpy as np
import pytest

from parporo.case import build_case
from parporo.errors import InputError
from parporo.expressions.field import Site
from tests.problem.helpers import random_site, settings

MILLIDARCY = 9.869232667160130e-16


def built(comm, folder, text, tables):
    """The case, and its notes as one text."""
    if comm.rank == 0:
        (folder / "a.csv").write_text(text, "utf-8")
    case = build_case(comm, tables)
    return case, " ".join(case.problem.notes)


def in_time(comm, folder, text, **keys):
    """The value at t = 5, and the notes."""
    case, notes = built(comm, folder, text, settings(load={"source": {"table": folder / "a.csv", **keys}}))
    return np.mean(case.problem.source.sample(random_site(2))(5.0)), notes


def by_cell(comm, folder, text, **keys):
    """The sums over four cells of the mobility's diagonal, and the notes."""
    case, notes = built(comm, folder, text, settings(2, {"mobility": {"file": folder / "a.csv", **keys}}))
    cells = np.arange(case.mesh.cells.owned)
    values = case.problem.materials[0].mobility.sample(Site(pytest.fail, cells, case.mesh.local.cell_data))(
        0.0
    )
    return comm.allreduce(np.einsum("iicp->i", values)).tolist(), notes


@pytest.mark.parametrize(
    "text",
    [
        ",time,p\n0,0,40\n1,10,60\n",  # pandas
        ",time,p\n7,0,40\n3,10,60\n",  # filtered and sorted
        ",0,1\n0,0,40\n1,10,60\n",
        "Unnamed: 0,clock,p\n0,0,40\n1,10,60\n",
        '"","time","p"\n"1",0,40\n"2",10,60\n',  # R's write.csv
        '"";"clock";"p"\n"1";0;40\n"2";10;60,0\n',
        '"time" "p"\n"1" 0 40\n"2" 10 60\n',  # and write.table
        "No.\tTime_s\tp\n1\t0\t40\n2\t10\t60\n",
        "gauge,time,p\nP1,0,40\nP1,10,60\n",
        "stage;time;p\nfill 1;0;40,0\nhold;10;60\n",
        "t [min],p [1/ms]\n-,-\n0,0.05\n1,0.05\n",
        "P1 0 40\nP1 10 60\n",
        "0,40\n1,42\n2,44\n3,46\n4,48\n5,50\n",
        "t;p\n0;0.875\n5;50\n6;1.250\n",
    ],
)
def test_the_time_and_the_value_are_found(comm, tmp_path, text):
    assert in_time(comm, tmp_path, text) == (50, "")


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (",p\n0,40\n1,60\n", {}, "looks like row numbers"),
        (",clock,p\n0,0,40\n1,10,60\n", {"column": "p"}, "looks like row numbers"),
        ("1,0,40\n2,10,60\n", {"column": 2}, "looks like row numbers"),
        (",time,p\n0,0,40\n1,10,60\n", {"column": 1}, "holds times or row numbers"),
        ("time_days,p\n0,40\n10,60\n", {}, 'give time_unit = "days"'),
        ("t,q [1/h]\n0,40\n10,60\n", {"unit": "1/s"}, "`unit` overrides the 1/h"),
        ("t\tp\n0\t1.250\n10\t980\n", {}, "'1.250' .* is taken to mark decimals"),
        ("t;p\n0;1,250\n10;980\n", {}, "'1,250' .* is taken to mark decimals"),
    ],
)
def test_a_doubtful_reading_is_noted(comm, tmp_path, text, keys, words):
    assert re.search(words, in_time(comm, tmp_path, text, **keys)[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Zeit;Druck\n0;1.250\n1;980\n", "point in '1.250' marks decimals or thousands"),
        ("0 1\N{NO-BREAK SPACE}250\n1 980\n", "space between thousands"),
        ("month,rate,p\nJan,5,6\nFeb,7,8\n", "no column is headed `time`"),
        ("gauge,time,p\nP1,O,40\nP1,1,50\n", "line 2: 'O' is not a number"),
        ("0,0,40\n1,10,60\n", "Choose with `column`"),
    ],
)
def test_an_ambiguous_table_is_refused(comm, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        in_time(comm, tmp_path, text)


def rows(form, start=0):
    return "".join(form.format(index=start + index, k=10 * (index + 1)) + "\n" for index in range(4))


@pytest.mark.parametrize(
    "text",
    [
        "cell,permeability\n" + rows("{index},{k}", 1),
        "k;Element ID\n" + rows("{k};{index}", 101),
        ",k\n" + rows("{index},{k}"),
        ",0\n" + rows("{index},{k}"),
        '"","k"\n' + rows('"{index}",{k}', 1),
        '"k"\n' + rows('"{index}" {k}', 1),
        "# index k\n" + rows("{index} {k}"),
        "rock,k\n" + rows("clay,{k}"),
    ],
)
def test_an_index_of_cells_is_passed_over(comm, tmp_path, text):
    assert by_cell(comm, tmp_path, text) == ([100, 100], "")


@pytest.mark.parametrize(
    "text",
    [
        rows("{index} {k}"),
        rows("{k};{index}", 1),
        "my_index,k\n" + rows("{index},{k}", 1),
        "x,y,k\n" + rows("0.5,1.5,{k}"),
    ],
)
def test_a_column_that_may_not_be_data_is_refused(comm, tmp_path, text):
    with pytest.raises(InputError, match="a.csv .*`column`"):
        by_cell(comm, tmp_path, text)


@pytest.mark.mpi
def test_columns_units_and_notes_reach_every_rank(comm, shared_path):
    assert by_cell(comm, shared_path, "kx,ky\n" + rows("{index},{k}", 1)) == ([10, 100], "")
    assert by_cell(comm, shared_path, rows("{index} {k}", 1), column=[1, 0]) == ([100, 10], "")
    sums, _ = by_cell(comm, shared_path, "id,k\n-,mD/cP\n" + rows("{index},{k}"))
    assert np.divide(sums, 1e5 * MILLIDARCY) == pytest.approx([1, 1])
    assert "its index does not rise" in by_cell(comm, shared_path, ",k\n3,1\n1,2\n0,3\n2,4\n")[1]
    with pytest.raises(InputError, match="space between thousands"):
        by_cell(comm, shared_path, "1 250\n2 500\n1 000\n3 100\n")
