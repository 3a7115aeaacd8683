"""A case as nested dictionaries: read from TOML, changed by `--set`, and written back."""

from __future__ import annotations

import datetime
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.case.schema import SCHEMA, Inline, Table
from parporo.case.sections import as_rows, unknown_key
from parporo.case.value_types import FilePath, Kind, Name, PetscOptions
from parporo.errors import InputError
from parporo.parallel.collective import on_root
from parporo.spelling import shortened
from parporo.text import read_bytes, read_text

Settings = dict[str, Any]

# Wherever they stand, text under these keys is a path.
_PATH_KEYS = {"file", "boundary_files", "directory", "table"}


def read_settings(
    comm: MPI.Intracomm, path: str | os.PathLike[str], assignments: Iterable[str] = ()
) -> Settings:
    """The case file after each `KEY=VALUE`, with absolute paths. Collective: rank 0 reads."""
    directory = Path(path).absolute().parent
    return on_root(comm, lambda: apply_overrides(anchored(_parse(path), directory), assignments))


def apply_overrides(settings: Settings, assignments: Iterable[str]) -> Settings:
    for assignment in assignments:
        settings = assign(settings, *parse_assignment(assignment))
    return settings


def assign(settings: Mapping[str, Any], key: str, value: Any) -> Settings:
    """A copy with the dotted `key` set, less its rival keys. Paths start at the current directory."""
    name, *rest = key.split(".")
    if name not in SCHEMA:
        raise unknown_key("", name, None)
    table, value = SCHEMA[name], anchored(value, Path.cwd(), key)
    if not rest:
        return {**settings, name: value}
    if not table.repeats:
        return {**settings, name: _assign_in(settings.get(name, {}), table, name, rest, value)}
    rows = as_rows(name, settings.get(name))
    if not rest[0].isdecimal() and len(rows) > 1:
        raise InputError(f"{key}: say which [[{name}]], counting from 0: {name}.0.{'.'.join(rest)}")
    index = int(rest.pop(0)) if rest[0].isdecimal() else 0
    if index > len(rows):
        raise InputError(
            f"{key}: the case has {len(rows)} [[{name}]], counted from 0; {name}.{len(rows)} adds one"
        )
    row = rows[index] if index < len(rows) else {}
    rows[index : index + 1] = [_assign_in(row, table, f"{name}.{index}", rest, value) if rest else value]
    return {**settings, name: rows}


def to_toml(settings: Mapping[str, Any]) -> str:
    """Reads back as the same case, unless it holds Python functions, which are only named."""
    import tomli_w

    return tomli_w.dumps(_plain(anchored(settings, Path.cwd())))


def _assign_in(given: Any, table: Table, prefix: str, path: list[str], value: Any) -> Settings:
    name, *rest = path
    if name not in table.keys:
        raise unknown_key(f"{prefix}.", name, table)
    if not isinstance(given, Mapping):
        raise InputError(f"{prefix}: expected a table, not {shortened(given)}")
    kind, key = table.keys[name].kind, f"{prefix}.{name}"
    if rest and isinstance(kind, Inline):
        worded = kind.words and isinstance(given.get(name), str)
        value = _assign_in({} if worded else given.get(name, {}), kind.table, key, rest, value)
    elif rest:
        value = _assign_within(given.get(name, {}), key, rest, value)
    return {other: old for other, old in given.items() if other not in table.rivals(name)} | {name: value}


def _assign_within(given: Any, key: str, path: list[str], value: Any) -> Any:
    if not path:
        return value
    part, *rest = path
    if isinstance(given, Mapping) and not part.isdecimal():
        return {**given, part: _assign_within(given.get(part, {}), f"{key}.{part}", rest, value)}
    if isinstance(given, list) and part.isdecimal() and (index := int(part)) < len(given):
        item = _assign_within(given[index], f"{key}.{part}", rest, value)
        return [*given[:index], item, *given[index + 1 :]]
    raise InputError(f"{key}.{part}: {key} has no such part; set the whole of {key}")


def _parse(path: str | os.PathLike[str]) -> Settings:
    text = read_text(path)
    try:
        settings = _load(text)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        shown = f": {shortened(line, 90)}{_hint(line)}" if line else ""
        if ".toml" not in str(path).lower():
            shown += ". A mesh is given in a case file, or with --set mesh.file=PATH"
        raise InputError(f"{path}: not valid TOML: {error}{shown}") from None
    # Another script's code page, read as Western European, gives runs of accented letters.
    for run in re.findall("[\xa1-\xff]{3,}", str(settings)):
        if run.encode("latin-1") in read_bytes(path) and run.encode() not in read_bytes(path):
            raise InputError(
                f"{path}: {run!r} seems to be in a non-Western code page; save the file as UTF-8"
            )
    return settings


def _load(text: str) -> Settings:
    try:
        settings = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    level: list[Any] = [settings]
    for _ in range(10):
        containers = [item.values() if isinstance(item, dict) else item for item in level]
        level = [item for items in containers for item in items if isinstance(item, dict | list)]
    if level:
        raise ValueError("it is nested too deeply")
    return settings


def _hint(line: str) -> str:
    for pattern, hint in (
        ("[“”‘’„]", "use straight quotes"),
        ("\N{NO-BREAK SPACE}", "it holds a no-break space; type a plain one"),
        (r'".*\\', "write a path with / or in single quotes"),
        (r"=\s*[-+]?\d+,\d", "the decimal mark is a point"),
        (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "write digits on both sides of a decimal point"),
        (r"=\s*(True|False)\b", "write true and false in lower case"),
        (r"=[^\"']*[A-Za-z*/][^\"']*$", "put names, quantities and expressions in quotes"),
    ):
        if re.search(pattern, line):
            return f"; {hint}"
    return ""


def parse_assignment(assignment: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals and text):
        raise InputError(f"--set {assignment}: expected KEY=VALUE, as in time.steps=80")
    kind = _kind(key)
    if isinstance(kind, FilePath | Name) and text[0] not in "\"'":
        return key, text
    if isinstance(kind, PetscOptions) and text[0] not in "[{\"'":
        return key, text
    try:
        value = _load(f"value = {text}")["value"]
    except ValueError as error:
        if text[0] in "[{\"'":
            reason = str(error).partition(" (at")[0]
            raise InputError(
                f"--set {key}: {shortened(text)} is not a TOML value: {reason}. "
                "Text in a list needs quotes, and the shell needs quotes around the whole"
            ) from None
        return key, text
    return key, text if isinstance(value, datetime.date | datetime.time) else value


def _kind(key: str) -> Kind | None:
    name, *rest = (part for part in key.split(".") if not part.isdecimal()) if key[0].isalpha() else [""]
    spec = SCHEMA[name].keys.get(".".join(rest)) if name in SCHEMA else None
    return spec.kind if spec else None


def anchored(value: Any, directory: Path, key: str = "") -> Any:
    """A copy whose paths are absolute, those that were not starting at `directory`."""
    if isinstance(value, Mapping):
        return {name: anchored(item, directory, str(name)) for name, item in value.items()}
    name = next((part for part in reversed(key.split(".")) if not part.isdecimal()), "")
    if isinstance(value, list | tuple):
        return [anchored(item, directory, "" if name == "table" else name) for item in value]
    if name in _PATH_KEYS and isinstance(value, str | os.PathLike) and value and str(value).isprintable():
        path = directory / os.path.expanduser(value)
        if "\\" in str(value) and not os.path.exists(path):
            path = directory / str(value).replace("\\", "/")
        return str(path)
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return (
        f"<Python function {getattr(value, '__name__', type(value).__name__)}>" if callable(value) else value
    )
