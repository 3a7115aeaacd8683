"""The kernels are compiled once for all ranks, and a machine that cannot compile them still solves."""

import json
import shutil

import pytest

from parporo.kernels import library

DESCRIBE = "import os; from parporo.kernels.library import describe; os.write(1, f'{describe()}\\n'.encode())"
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The cache folder of a process that has loaded nothing yet."""
    monkeypatch.setenv("PARPORO_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PARPORO_KERNELS", raising=False)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(library, "FLAGS", (*library.FLAGS, "-O0"))  # several times quicker to compile
    library._load.cache_clear()
    yield tmp_path / "cache"
    library._load.cache_clear()


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


@needs_compiler
def test_ranks_that_start_together_compile_once(run_python, fresh, tmp_path):
    counting = script(tmp_path / "counting", f'cc "$@" -O0 && echo >> {tmp_path}/calls')
    for _ in range(2):
        lines = run_python("-c", DESCRIBE, ranks=6, env={"CC": counting}).stdout.splitlines()
        (built,) = fresh.glob("*.so")
        assert lines == [f"compiled ({built})"] * 6
    assert (tmp_path / "calls").read_text() == "\n"


@needs_compiler
def test_a_spoiled_library_is_replaced(run_python, fresh):
    expected = run_python("-c", DESCRIBE, ranks=None).stdout
    (built,) = fresh.glob("*.so")
    whole = built.read_bytes()
    built.write_bytes(whole[: len(whole) // 3])
    assert run_python("-c", DESCRIBE, ranks=None).stdout == expected
    assert built.read_bytes() == whole


def load_again():
    """As another rank would."""
    library._load.cache_clear()
    return library.describe()


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize(("body", "tries"), [("exit 1", 3), ("exit 0", 3), ("exec sleep 9", 1)])
def test_a_failing_compiler_is_tried_by_one_rank(fresh, tmp_path, monkeypatch, body, tries, writable):
    calls = tmp_path / "calls"
    monkeypatch.setattr(library, "COMPILERS", [script(tmp_path / "broken", f"echo >> {calls}; {body}")])
    monkeypatch.setattr(library, "COMPILE_SECONDS", 0.5 if "sleep" in body else 60)
    if not writable:
        fresh.touch()
    assert "broken failed" in load_again() == load_again()
    assert len(calls.read_text()) == tries
    monkeypatch.setattr(library, "_STARTED", library._STARTED + 10**6)
    load_again()
    assert len(calls.read_text()) == 2 * tries


@needs_compiler
def test_a_generic_build_serves_until_a_better_one_can_be_made(fresh, tmp_path, monkeypatch):
    calls, mended = tmp_path / "calls", tmp_path / "mended"
    body = f'echo >> {calls}; case "$*" in *native*) test -e {mended} || exit 1;; esac; cc "$@" -O0'
    monkeypatch.setattr(library, "COMPILERS", [script(tmp_path / "old", body)])
    assert "for no particular processor" in load_again() == load_again()
    assert len(calls.read_text()) == 3
    library.forget_failures()
    assert "for no particular processor" in load_again() and len(calls.read_text()) == 5
    mended.touch()
    monkeypatch.setattr(library, "_STARTED", library._STARTED + 10**6)
    assert load_again().startswith("compiled (")


@needs_compiler
def test_unlike_processors_do_not_share_a_library(fresh, monkeypatch):
    first = library.library().path
    library._load.cache_clear()
    monkeypatch.setattr(library, "_processor", lambda: ["another"])
    assert sorted([first, library.library().path]) == sorted(fresh.glob("*.so"))


@needs_compiler
def test_a_cache_that_cannot_be_written_is_done_without(fresh):
    fresh.write_text("a file in the folder's place")
    assert library.library().lanes in (4, 8, 16)
    assert fresh.read_text() == "a file in the folder's place"


def test_a_failing_compiler_is_quoted_and_leaves_nothing(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "COMPILERS", [script(tmp_path / "broken", "echo no licence >&2; exit 1")])
    assert library.library() is None
    assert library.obstacle().endswith("broken failed: no licence")
    assert {path.suffix for path in fresh.iterdir()} == {".lock"}


def test_without_a_compiler_a_run_says_so_and_gives_the_same_errors(run_python, fresh, tmp_path):
    program = "import sys; from parporo.kernels import library; library.COMPILERS = sys.argv.pop(1).split()\n"
    program += "import parporo.__main__"
    summaries = []
    for number, compilers in enumerate(["absent", "cc"]):
        settings = ["mesh.cells=[40,40]", "time.steps=2", "output.every=0"]
        arguments = [word for setting in settings for word in ("--set", setting)]
        run_python("-c", program, compilers, "--output", str(number), *arguments, ranks=3)
        summaries.append(json.loads((tmp_path / str(number) / "summary.json").read_text()))
    assert summaries[0]["notes"][-1].endswith("since no C compiler was found")
    assert summaries[0]["errors"] == pytest.approx(summaries[1]["errors"], rel=1e-6)
