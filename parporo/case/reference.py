"""The tables of docs/case-reference.md. `python -m parporo.case.reference FILE` brings them up to date."""

from __future__ import annotations

import sys
from pathlib import Path

from parporo.case.schema import SCHEMA, Inline, Key, Table
from parporo.expressions import parser
from parporo.expressions.functions import FUNCTIONS

MARKER = "<!-- The rest is written by: python -m parporo.case.reference docs/case-reference.md -->"


def updated(page: str) -> str:
    """The page, with all that follows its marker written anew."""
    lines = [
        page.partition(MARKER)[0] + MARKER,
        "",
        "The functions are " + ", ".join(f"`{name}`" for name in sorted(FUNCTIONS)) + ".",
        f"An expression may have {parser.MAXIMUM_LENGTH:,} characters, and may nest or chain "
        f"{parser.MAXIMUM_DEPTH} operations.",
    ]
    for name, table in SCHEMA.items():
        lines += ["", f"## `[[{name}]]`" if table.repeats else f"## `[{name}]`", ""]
        lines += [table.note, ""] if table.note else []
        lines += ["| key | value | unit | default | meaning |", "|---|---|---|---|---|", *_rows(table, "")]
    return "\n".join(lines) + "\n"


def _rows(table: Table, prefix: str) -> list[str]:
    rows = []
    for name, key in table.keys.items():
        plane = getattr(key.kind, "plane_unit", "")
        unit = f"`{key.kind.unit}`" * bool(key.kind.unit) + f"; `{plane}` in plane strain" * bool(plane)
        rivals = ", ".join(f"`{rival}`" for rival in key.excludes)
        meaning = key.meaning + f" Excludes {rivals}." * bool(rivals)
        rows.append(f"| `{prefix}{name}` | {key.kind.describe()} | {unit} | {_default(key)} | {meaning} |")
        if isinstance(key.kind, Inline):
            rows += _rows(key.kind.table, f"{name}.")
    return rows


def _default(key: Key) -> str:
    if key.default is None:
        return "needed" if key.required else ""
    return f"`{key.default:g}`" if isinstance(key.default, float) else f"`{str(key.default).lower()}`"


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.write_text(updated(target.read_text(encoding="utf-8")), encoding="utf-8")
