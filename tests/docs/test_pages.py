"""The manual's commands and snippets. tests/docs/pages.py says how a page takes part."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from parporo.case.sections import Sections
from parporo.cli.arguments import parse_arguments
from tests import launch
from tests.docs import generated
from tests.docs.pages import PAGES, blocks, is_tested, prose

COMMAND = re.compile(
    r"(?:(?:^|\bmpiexec -n \d+ |python3? -m )parporo|\bscripts/run(?: -n \d+)?|slurm/(?:job|long).sbatch)"
    r"(?: +(.*))?$"
)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each(PAGES)
def test_every_block_is_well_formed(page):
    for block in blocks(page):
        if block.language == "python":
            compile(block.text, page.name, "exec")
        elif block.language == "toml":
            Sections(tomllib.loads(block.text))
        elif block.language == "sh":
            for line in block.text.replace("\\\n", "").splitlines():
                if found := COMMAND.search(line.partition(" #")[0].strip()):
                    with suppress(SystemExit):  # after --help; a mistake raises InputError
                        parse_arguments(shlex.split(found[1] or ""))


@each(PAGES)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


@each([page for page in PAGES if generated.MARK in page.read_text("utf-8")])
def test_the_generated_tables_are_current(page):
    text = page.read_text("utf-8")
    assert text == generated.updated(text), "run: scripts/python tests/docs/generated.py"


def test_every_generated_table_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert sorted(name for _, name in generated.PLACE.findall(manual)) == sorted(generated.TABLES)


def test_troubleshooting_quotes_real_messages():
    files = [*launch.ROOT.glob("parporo/**/*.py"), launch.ROOT / "scripts/setup/install"]
    # A long message is written as neighbouring strings, one a line.
    source = re.sub(r"""["']\n +f?["']""", "", "".join(file.read_text("utf-8") for file in files))
    quoted = re.findall(r"^(?:\||###) `([^`]+)`", prose(launch.ROOT / "docs/troubleshooting.md"), re.M)
    assert quoted
    assert not [part for message in quoted for part in message.split("…") if part.strip() not in source]


@pytest.fixture
def finished_setup(tmp_path):
    """A PARPORO_SETUP_DIR that holds the suite's own Python and launcher, so that nothing is installed."""
    setup = tmp_path / "setup"
    venv = setup / "venv"
    (venv / "bin").mkdir(parents=True)
    launcher, *options = shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec"))
    for name, words in {"python": [sys.executable], "mpiexec": [shutil.which(launcher), *options]}.items():
        (venv / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (venv / "bin" / name).chmod(0o755)
    (venv / "launcher").write_text("mpiexec")
    (venv / "whole").write_text(str(setup))
    for extra in ("plot", "formats"):
        (venv / f"ready-{extra}").write_text(f"{setup}\n{(launch.ROOT / 'pyproject.toml').read_text()}")
    return setup


@pytest.fixture
def run(page, finished_setup, tmp_path):
    """Runs a script in tmp_path/work, which stands for a checkout after the README's set-up.

    No `parporo` is on PATH. Nor is a `python` that imports it, except for the reader of the library's page.
    """
    work = tmp_path / "work"
    work.mkdir()
    for name in ("docs", "scripts"):
        (work / name).symlink_to(launch.ROOT / name)
    path = [finished_setup / "venv/bin"] if page.name == "python-api.md" else []
    for folder in map(Path, os.get_exec_path()):
        if not ((folder / "parporo").is_file() or (folder.parent / "pyvenv.cfg").is_file()):
            path.append(folder)
    variables = {
        "PATH": os.pathsep.join(map(str, path)),
        "PARPORO_SETUP_DIR": finished_setup,
        "PARPORO_PYTHON": None,
        "PARPORO_MPIEXEC": None,
    }

    def run_script(language, text):
        command = ["scripts/python", "-c", text] if language == "python" else ["bash", "-ec", text]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = launch.start(command, None, variables, cwd=work, **pipes)
        try:
            printed = process.communicate()[0]
        finally:
            launch.stop(process)
        assert process.returncode == 0, f"{text}\n{printed}"
        return printed

    return run_script


@each([page for page in PAGES if is_tested(page)])
def test_the_page_runs(page, run, tmp_path):
    scripts = []
    for block in blocks(page):
        if block.mark == "file":
            (tmp_path / "work" / block.argument).write_text(block.text, "utf-8")
        elif block.mark == "prints":
            scripts[-1]["prints"] += block.text.splitlines()
        elif block.mark == "skip":
            continue
        elif block.language in ("sh", "python"):
            if not scripts or scripts[-1]["language"] != block.language:
                scripts.append({"language": block.language, "text": "", "prints": []})
            optional = f"if command -v {block.argument}; then\n{block.text}fi\n"
            scripts[-1]["text"] += optional if block.mark == "needs" else block.text
    assert scripts
    for script in scripts:
        printed = run(script["language"], script["text"])
        for line in script["prints"]:
            assert line in printed
