"""The names of units that engineers mean otherwise than Pint does, or that have several meanings."""

from __future__ import annotations

import re

_BARREL = r"(?:(?i:r?bbls?|barrels?|stb[sow]?|rbs?)|[bB])"
_MICRO = "u\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}"
_PREFIXES = {"K": "k", "MM": "M", "mm": "M"}  # the oil field's, as Pint's
_SPELT_PREFIX = "kilo|mega|giga|milli|micro|nano"
_MULTIPLE = rf"(|k|K|MM|mm|G|{_SPELT_PREFIX})"

# Each pattern's first group is its prefix. Pint would read a debye, a milliday, a barn, a byte, a
# rontometre or a barrel of 31.5 gallons.
_FIELD_UNITS = (
    (rf"{_MULTIPLE}{_BARREL}", "{}oil_barrel"),
    (r"([^\W_]+)(?:bbl|barrel)s?", "{}oil_barrel"),
    (rf"{_MULTIPLE}(?i:b[owf]?pd)", "({}oil_barrel/day)"),
    (rf"(|[mn{_MICRO}]|{_SPELT_PREFIX})(?:D|(?i:darcys?|darcies))", "{}darcy"),
    (rf"([mn{_MICRO}])d", "{}darcy"),
    ("()cp", "centipoise"),
    ("()[sSrR]m", "meter"),  # of sm3 and rm3
    ("()(?i:gpm)", "(gallon/minute)"),
)

_THOUSAND = "is a thousand in the oil field, and a million or a thousandth elsewhere"
# Readings that no one can have meant, or that are as likely wrong as right: why, and the cure.
_REFUSED = (
    (rf"[Mm](?:{_BARREL}|(?i:b[owf]?pd))", f"its M {_THOUSAND}. Write kbbl or MMbbl"),
    (
        r"(?i:M{0,2}s?cf[dm]?|[BT]s?cf)",
        "it may be a volume of gas at the surface. Give the volume in the rock, in ft^3 or m^3",
    ),
    (
        r"(?:M|MM)[sSrR]?m(?:\^3|³)|(?:[Mm]|MM)ft(?:\^3|³)",
        f"its M {_THOUSAND}. Write the number out, in m^3 or ft^3",
    ),
    (
        r"(?:k|kilo)(?:ft|feet|foot)(?:\^3|³)",
        "it is a thousand cubic feet, or the cube of a thousand feet. Write ft^3",
    ),
    (r"m[tT]", "it is the tonne to some, and a thousandth of it to others. Write t or kg"),
    (r"m(?:a|yrs?)", "it is a million years to some, and a thousandth of one to others. Write Myr"),
    (r"[Mcfp]d", "it is no usual unit. Write mD for the millidarcy, or day"),
    (r"grs?", "it is the gram to some, and the grain to others. Write g or grain"),
)
# Readings that are right for some: what is taken, and the cure.
_DOUBTED = (
    (
        rf"(?:[kM]|{_SPELT_PREFIX})?(?:tons?|ton_force|force_ton)",
        "the US short ton of 907 kg. Write t for the tonne, or short_ton or long_ton",
    ),
    (
        r"[Mm]gal(?:lon)?s?",
        "the US gallon of 3.785 L, with M for a million and m for a thousandth. Write US_liquid_gallon",
    ),
    (
        rf"(?:k|{_SPELT_PREFIX})?gal(?:lon)?s?|(?i:gpm)",
        "the US gallon of 3.785 L. Write US_liquid_gallon or imperial_gallon",
    ),
    (r"Mpsi", "a million psi, though M is a thousand in the oil field. Write megapsi or kpsi"),
    (r"Mm", "the megametre. Write mm for the millimetre, or km"),
)


def for_pint(word: str) -> str:
    for pattern, name in _FIELD_UNITS:
        if match := re.fullmatch(pattern, word):
            return name.format(_PREFIXES.get(match[1], match[1]))
    return word


def refusal(unit: str) -> str | None:
    """Why a name in `unit` cannot be read. Powers are written with ^ or as superscripts."""
    return next((f"{name!r} is ambiguous: {why}" for name, why in _found(_REFUSED, unit)), None)


def doubts(unit: str, wanted: str) -> list[str]:
    """A sentence for each name in `unit` that was perhaps meant otherwise. `wanted` is the SI unit."""
    # The wrong case of M is a factor of 1e9, and each prefix is at home in other quantities.
    slip = (
        (r"MPa", "the megapascal. Write mPa or cP for a thousandth, or megapascal")
        if wanted == "Pa*s"
        else (r"mPa", "the millipascal. Write MPa for the megapascal, or millipascal")
    )
    slips = (
        ()
        if "(Pa*s)" in wanted
        else (slip, (r"mN", "the millinewton. Write MN for the meganewton, or millinewton"))
    )
    return [f"{name!r} is read as {what}." for name, what in _found((*_DOUBTED, *slips), unit)]


def _found(table: tuple[tuple[str, str], ...], unit: str) -> list[tuple[str, str]]:
    matches = ((re.search(rf"(?<!\w)(?:{pattern})(?![^\W²³¹])", unit), text) for pattern, text in table)
    return [(match[0], text) for match, text in matches if match]
