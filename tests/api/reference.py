"""The public names, and the manual's table of them. `python -m tests.api.reference` rewrites that table."""

import inspect

import parporo
from tests.launch import ROOT

PAGE = ROOT / "docs/python-api.md"
HEADING = "| name | what it is or does |\n|---|---|\n"


def public():
    """Each exported name and each of its public members, in the order of the source."""
    for name in parporo.__all__:
        item = getattr(parporo, name)
        yield name, item
        for member in vars(item):
            found = getattr(item, member)
            if not member.startswith("_") and (callable(found) or isinstance(found, property)):
                yield f"{name}.{member}", found


def call(item):
    """The parameters and their defaults, for what a user calls with any."""
    if isinstance(item, property) or item is parporo.Solution:
        return ""
    if isinstance(item, type) and issubclass(item, dict | Exception):
        return ""
    found = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in found]))


def page_with_table():
    summaries = {name + call(item): inspect.getdoc(item).split("\n\n")[0] for name, item in public()}
    rows = (f"| `{name}` | {' '.join(text.split())} |\n" for name, text in summaries.items())
    return PAGE.read_text("utf-8").partition(HEADING)[0] + HEADING + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page_with_table(), "utf-8")
