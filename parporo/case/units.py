"""Quantities such as "30 MPa". Pint takes a third of a second to load, so it waits for the first unit."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

from parporo.case.notes import note
from parporo.case.unit_names import doubts, for_pint, refusal
from parporo.errors import InputError
from parporo.spelling import shortened

_LONGEST = 80
_WORD = r"[^\W\d²³¹]+"
_VALUE_AND_REST = re.compile(
    r"\s*([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?\(.*?\))(.*)", re.DOTALL
)
_POWER = re.compile(r"(?<=[^\s\d])\s*(?:\^|\*\*)\s*(?:-?\d|\(-?\d\))")
_KEYWORD = re.compile(r"(if|and|or|in|is|not)\b\s*\S")


def split_quantity(text: str, variables: set[str]) -> tuple[str, str | None]:
    """A number or a bracketed expression, and the unit after it. Without a unit, the text and None."""
    match = _VALUE_AND_REST.fullmatch(text)
    if not match:
        return text, None
    end = _closing_bracket(text) if "(" in match[1] else match.end(1)
    value, rest = text[:end], text[end:].strip()
    if re.match(rf"{_WORD}|1\s*/|%$", rest) and not _KEYWORD.match(rest):
        # "2x" and "2 sin(x)" are products that lack their star.
        return (text, None) if re.match(rf"{_WORD}\(|[xyz]\b|pi\b", rest) else (value, rest)
    words = set(re.findall(_WORD, rest))
    if (
        re.match(r"[*/][^*]", rest)
        and words
        and not words & variables
        and not re.search(r"\w\s*\(|\de", rest)
    ):
        return value, "1" + rest
    return text, None


def _closing_bracket(text: str) -> int:
    depth = 0
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == ")" and depth == 0:
            return index + 1
    return len(text)


def to_si(key: str, unit: object, wanted: str, noting: bool = True) -> float:
    """What one `unit` is in the SI unit `wanted`. A name with several meanings is refused or noted."""
    if not isinstance(unit, str):
        raise InputError(f"{key}: a unit is text such as 'MPa', not {shortened(unit)}")
    if unit == wanted:
        return 1.0
    given, target = _parse(key, unit), _parse(key, wanted)
    if given.dimensionality != target.dimensionality:  # in STB/D, it is the day
        given = _parse(key, re.sub(r"/\s*D\b", "/day", unit))
    if given.dimensionality != target.dimensionality:
        needed = f"a unit that converts to {wanted}" if wanted else "a pure number"
        hint = "; in a unit t is the tonne, so write '(1 + t) MPa'" if re.search(r"\bt\b", unit) else ""
        raise InputError(f"{key}: needs {needed}, but {unit!r} measures {given.dimensionality}{hint}")
    for sentence in doubts(_with_carets(unit), wanted) if noting else ():
        note(key, sentence)
    return float(_registry().Quantity(1.0, given).to(target).magnitude)


def _with_carets(unit: str) -> str:
    return re.sub(r"\s*(?:\^|\*\*)\s*", "^", re.sub(r"(?<=[a-zA-Z])(-?[23]|-1)\b", r"^\1", unit))


def _parse(key: str, unit: str) -> Any:
    text = _with_carets(unit[: _LONGEST + 1])
    if reason := refusal(text):
        raise InputError(f"{key}: {reason}")
    text = re.sub(_WORD, lambda word: for_pint(word[0]), re.sub(r"/\s*(Day|DAY)\b", "/day", text))
    # Pint does arithmetic, so numbers are kept to single-digit powers and the 1 of 1/s.
    bare = re.sub(r"^\s*1(?=\s*[*/])", "", _POWER.sub("", text))
    problem = InputError(
        f"{key}: {shortened(unit)} is not a unit. Write '3 MPa', '1e-3 Pa*s', '2 m^3/day' or '(1 + x) MPa'"
    )
    if len(unit) > _LONGEST or not re.fullmatch(r"(?:[^\W\d]|[\s*/()·.%⁻])*", bare):
        raise problem
    try:
        return _registry().parse_units(text.replace(".", "*"))
    except Exception:  # Pint's parser raises half a dozen unrelated types.
        raise problem from None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
