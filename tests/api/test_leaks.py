"""A hundred solves in one process, closed or not."""

import json
import re


def test_a_hundred_solves_leak_nothing(run_python, tmp_path):
    options = {"PETSC_OPTIONS": "-log_view :log.txt"}
    printed = run_python("-m", "tests.api.many_solves", "90", "3", ranks=2, env=options, timeout=170).stdout
    for growth in json.loads(printed):
        assert (growth["communicators"], growth["files"]) == (0, 0)
        assert growth["objects"] < 90
        assert growth["bytes"] < 1e7
    rows = re.findall(r"^ *([A-Za-z][A-Za-z ]+?) +(\d+) +(\d+)\b", (tmp_path / "log.txt").read_text(), re.M)
    alive = {name: int(made) - int(destroyed) for name, made, destroyed in rows}
    assert [alive[name] for name in ("Matrix", "Vector", "Index Set", "Krylov Solver", "SNES")] == [0] * 5
