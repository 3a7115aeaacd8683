"""The example in every public docstring. It goes on from that of `Case`, and of its own class."""

import doctest
from importlib.util import find_spec

import pytest

import parporo
from tests.api.reference import PAGE, page_with_table, public

PUBLIC = dict(public())
NEEDS = {"Solution.history_frame": "pandas", "Solution.to_pyvista": "pyvista"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    assert ">>> " in (PUBLIC[name].__doc__ or ""), f"{name} needs a docstring with an example"
    if name in NEEDS and not find_spec(NEEDS[name]):
        pytest.skip(f"needs {NEEDS[name]}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("parporo.plotting.fields.PIXELS", 400)
    names = {name: getattr(parporo, name) for name in parporo.__all__}
    for part in dict.fromkeys(["Case", name.partition(".")[0], name]):
        test, report = doctest.DocTestParser().get_doctest(PUBLIC[part].__doc__, names, part, None, 0), []
        result = doctest.DocTestRunner(verbose=False).run(test, out=report.append, clear_globs=False)
        assert result.attempted and not result.failed, "".join(report)
        names = test.globs


def test_the_reference_table_is_that_of_the_docstrings():
    assert PAGE.read_text("utf-8") == page_with_table(), "run: scripts/python -m tests.api.reference"
