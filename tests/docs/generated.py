"""The manual's tables of commands, flags and examples. Run this file with scripts/python to renew them."""

import re
from functools import partial
from pathlib import Path

from parporo.benchmarks import EXAMPLES
from parporo.cli.arguments import COMMANDS, _parser

MARK = "<!-- Written by tests/docs/generated.py: "
# The comment that names a table, and the rows that follow it.
PLACE = re.compile(rf"({re.escape(MARK)}([\w ]+) -->\n)(?:\n(?:\|.*\n)+)?")


def commands():
    return ("command", "what it does"), [(f"[`{name}`](#{name})", text) for name, text in COMMANDS.items()]


def flags(command):
    actions = [action for action in _parser(command, named=True)._actions if action.dest != "help"]
    return ("argument", "meaning"), [(f"`{_as_typed(action)}`", action.help) for action in actions]


def _as_typed(action):
    if action.nargs == 0:
        return action.option_strings[0]
    value = action.metavar or r"\|".join(action.choices or [action.dest.upper()])
    return " ".join(
        [
            *action.option_strings,
            {"+": f"{value}...", 4: f"{value}...", "?": f"[{value}]"}.get(action.nargs, value),
        ]
    )


def examples():
    titles = {path.stem: path.read_text("utf-8").splitlines()[0] for path in EXAMPLES.glob("*.toml")}
    return ("example", "problem"), [(f"`{name}`", titles[name].lstrip("# ")) for name in sorted(titles)]


TABLES = {"commands": commands, "examples": examples} | {
    f"flags of {command}": partial(flags, command) for command in COMMANDS if flags(command)[1]
}


def updated(page):
    """The text of a page, with each of its tables written anew."""

    def table(place):
        header, rows = TABLES[place[2]]()
        lines = [f"| {first} | {second} |\n" for first, second in (header, *rows)]
        return "".join([place[1], "\n", lines[0], "|---|---|\n", *lines[1:]])

    return PLACE.sub(table, page)


if __name__ == "__main__":
    for path in Path(__file__).parents[2].glob("docs/*.md"):
        if MARK in (text := path.read_text("utf-8")):
            path.write_text(updated(text), "utf-8")
