"""The fenced blocks of README.md and docs/*.md, and the comments that say how to test them.

On every page, Python must compile, TOML must fit the schema, parporo's command lines must parse, and links
must lead somewhere. A page that holds the line `<!-- tested -->` is also run: its `sh` and `python` blocks
in order and as typed, in a folder that has the checkout's docs/ and scripts/, with no `parporo` on PATH.
Neighbouring blocks of one language share a process. A comment on the line before a block changes that:

    <!-- skip -->          do not run it: it installs, submits, or is slow
    <!-- needs: gmsh -->   run this `sh` block only if that program is on PATH
    <!-- file: a.toml -->  save it under that name
    <!-- prints -->        each of its lines must be in the output of the blocks before it
"""

import re
from dataclasses import dataclass
from textwrap import dedent

from tests.launch import ROOT

PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
MARKS = ("", "skip", "needs", "file", "prints")
FENCE = re.compile(r"(?:^ *<!-- (\w+)(?:: (\S+))? -->\n)?^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Block:
    mark: str
    argument: str
    language: str
    text: str


def blocks(page):
    found = [Block(*parts[:3], dedent(parts[3])) for parts in FENCE.findall(page.read_text("utf-8"))]
    assert all(block.mark in MARKS for block in found), f"{page}: a block has an unknown comment"
    return found


def is_tested(page):
    return "<!-- tested -->" in page.read_text("utf-8").splitlines()


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))
