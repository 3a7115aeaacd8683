"""The manual's commands and snippets. tests/docs/pages.py says how a page takes part."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from parporo.case.sections import Sections
from parporo.cli.arguments import parse_arguments
from tests import launch
from tests.docs.pages import PAGES, blocks, is_tested, prose

COMMAND = re.compile(r"(?:^|\bmpiexec -n \d+ |python3? -m )parporo(?: +(.*))?$")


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
                    parse_arguments(shlex.split(found[1] or ""))


@each(PAGES)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


@pytest.fixture
def run(tmp_path):
    """Runs a script in tmp_path/work, with `python`, `parporo` and `mpiexec` as the suite's own."""
    launcher = shlex.split(os.environ.get("PARPORO_MPIEXEC", "mpiexec"))
    programs = {
        "python": [sys.executable],
        "parporo": [sys.executable, "-m", "parporo"],
        "mpiexec": [shutil.which(launcher[0]), *launcher[1:]],
    }
    for name, words in programs.items():
        (tmp_path / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (tmp_path / name).chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}

    def run_script(language, text):
        command = [sys.executable, "-c", text] if language == "python" else ["bash", "-ec", text]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = launch.start(command, None, path, cwd=tmp_path / "work", **pipes)
        try:
            printed = process.communicate()[0]
        finally:
            launch.stop(process)
        assert process.returncode == 0, f"{text}\n{printed}"
        return printed

    return run_script


@each([page for page in PAGES if is_tested(page)])
def test_the_page_runs(page, run, tmp_path):
    work, inputs = tmp_path / "work", page.with_suffix("")
    shutil.copytree(inputs, work) if inputs.is_dir() else work.mkdir()
    scripts = []
    for block in blocks(page):
        if block.mark == "file":
            (work / block.argument).write_text(block.text, "utf-8")
        elif block.mark == "prints":
            scripts[-1]["prints"] += block.text.splitlines()
        elif block.mark == "skip" or (block.mark == "needs" and not shutil.which(block.argument)):
            continue
        elif block.language in ("sh", "python"):
            if not scripts or scripts[-1]["language"] != block.language:
                scripts.append({"language": block.language, "text": "", "prints": []})
            scripts[-1]["text"] += block.text
    assert scripts
    for script in scripts:
        printed = run(script["language"], script["text"])
        for line in script["prints"]:
            assert line in printed
