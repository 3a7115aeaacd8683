import re
from functools import reduce
from importlib import import_module
from pathlib import Path


def test_every_function_that_the_map_of_the_paper_names_exists():
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text()
    rows = re.findall(r"\| `([\w/]+)\.py` \| (.*) \|$", page, re.M)
    assert len(rows) > 30
    for path, names in rows:
        module = import_module("parporo." + path.replace("/", "."))
        for name in re.findall(r"`([\w.]+)`", names):
            assert reduce(getattr, name.split("."), module)
