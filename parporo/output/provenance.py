"""The small files that say what was run, with what, and how it ended. On one rank."""

from __future__ import annotations

import json
import math
import sys
import time
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from parporo import stack
from parporo.case import to_toml
from parporo.files import set_aside, write_whole, writing
from parporo.output.ownership import CASE, RECORD


def write_json(path: Path, content: Any, writer: int | None = None) -> None:
    """With null for what is not finite, since JSON has no NaN."""
    write_whole(path, [json.dumps(_finite(content), indent=2).encode(), b"\n"], writer=writer)


def save_case(directory: Path, settings: Mapping[str, Any], say: Callable[[str], None]) -> None:
    """Its inputs have absolute paths and its output is beside it, wherever the directory is moved."""
    path = directory / CASE
    own = {name: value for name, value in (settings.get("output") or {}).items() if name != "directory"}
    others = {name: table for name, table in settings.items() if name != "output"}
    text = to_toml(others | {"output": own}).replace("\n[output]\n", '\n[output]\ndirectory = "."\n')
    with writing(path):
        if path.exists() and (earlier := path.read_text("utf-8", "replace")) != text:
            changed = ", ".join(_differences(earlier, text))
            say(f"the case has changed{changed and ' in '}{changed}; the earlier one is {set_aside(path)}")
    write_whole(path, [text.encode(errors="backslashreplace")])


def record_launch(directory: Path, ranks: int, first_step: int) -> None:
    """Add this launch to those of the run so far."""
    path, launches = directory / RECORD, []
    with suppress(OSError, ValueError, KeyError, TypeError):
        launches = list(json.loads(path.read_bytes())["launches"])
    launch = {
        "date": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        "command": sys.orig_argv,
        "ranks": ranks,
        "first_step": first_step,
        "versions": stack.versions(),
    }
    write_json(path, {"launches": [*launches, launch]})


def _differences(*texts: str) -> list[str]:
    try:
        first, second = (_by_key(tomllib.loads(text)) for text in texts)
    except ValueError:
        return []
    return [key for key in first | second if first.get(key) != second.get(key)]


def _by_key(settings: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, table in settings.items():
        flat |= {f"{name}.{key}": table[key] for key in table} if isinstance(table, dict) else {name: table}
    return flat


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
