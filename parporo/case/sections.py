"""A case's tables, checked against the schema."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from parporo.case.schema import SCHEMA, Inline, Table
from parporo.errors import InputError
from parporo.spelling import nearest, shortened


class Section:
    """One table of a case. `name in section` says if it was given; `section[name]` may be a default."""

    def __init__(self, key: str, table: Table, given: object) -> None:
        if not isinstance(given, Mapping):
            form = ", ".join(f"{name} = ..." for name in table.keys)
            raise InputError(f"{key}: expected a table, {{{form}}}, not {shortened(given)}")
        self.key, self.table = key, table
        given = {name: value for name, value in given.items() if value is not None}
        for name in given:
            if name not in table.keys:
                raise unknown_key(f"{key}.", str(name), table)
        self._values: dict[str, Any] = {}
        for name, value in given.items():
            kind = table.keys[name].kind
            if isinstance(kind, Inline) and kind.words and isinstance(value, str):
                kind = kind.words
            inline = isinstance(kind, Inline) and Section(f"{key}.{name}", kind.table, value)
            self._values[name] = inline or kind.read(f"{key}.{name}", value)
        for name in given:
            for rival in table.rivals(name):
                if rival in given:
                    raise InputError(f"{key}.{name}: cannot be given beside {key}.{rival}")
        for name, spec in table.keys.items():
            if spec.required and name not in given:
                raise InputError(f"{key}.{name}: is missing")

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __getitem__(self, name: str) -> Any:
        return self._values.get(name, self.table.keys[name].default)

    def error(self, name: str, message: str) -> InputError:
        return InputError(f"{self.key}.{name}: {message}")


class Sections:
    """All tables of a case. Making it refuses all that can be refused without the mesh's dimension."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._sections: dict[str, list[Section]] = {name: [] for name in SCHEMA}
        for name, given in settings.items():
            if name not in SCHEMA:
                raise unknown_key("", str(name), None)
            table = SCHEMA[name]
            if table.repeats:
                rows = enumerate(as_rows(name, given))
                self._sections[name] = [Section(f"{name}.{index}", table, row) for index, row in rows]
            elif isinstance(given, list):
                raise InputError(f"{name}: there is one such table; write [{name}], not [[{name}]]")
            elif given is not None:
                self._sections[name] = [Section(name, table, given)]

    def all(self, name: str) -> list[Section]:
        return self._sections[name]

    def __getitem__(self, name: str) -> Section:
        """The table of that name, be it absent and so empty."""
        return self._sections[name][0] if self._sections[name] else Section(name, SCHEMA[name], {})


def as_rows(name: str, given: Any) -> list[Any]:
    """`[material]` is taken for one `[[material]]`."""
    if given is None or isinstance(given, list | tuple):
        return list(given or ())
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: expected [[{name}]] tables, not {shortened(given)}")
    return [given]


def unknown_key(prefix: str, name: str, table: Table | None) -> InputError:
    homes = [
        f"[[{home}]]" if other.repeats else f"[{home}]"
        for home, other in SCHEMA.items()
        if name in other.keys
    ]
    hint = nearest(name, table.keys if table else SCHEMA)
    if homes and "did you mean" not in hint:
        hint = f" here; it belongs in {' or '.join(homes)}"
    return InputError(f"{prefix}{name}: unknown {'key' if table or homes else 'table'}{hint}")
