"""The kinds of value a case holds. Each describes itself for the manual and reads what the user gave."""

from __future__ import annotations

import math
import numbers
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from parporo.case.units import split_quantity, to_si
from parporo.errors import InputError
from parporo.expressions.graph import Node, constant
from parporo.expressions.parser import CONSTANTS, parse
from parporo.spelling import nearest, shortened

_RESERVED = {
    *CONSTANTS,
    *"xyzt",
    "dev",
    "trace",
    "strain_norm",
    "stress_norm",
    "pressure",
    "mean_effective_stress",
}


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def expression(key: str, value: object, unit: str, names: Mapping[str, Node]) -> Node:
    """A number, a quantity or an expression in `names`, converted to the SI `unit`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        if re.search(r"\.(csv|tsv|txt|dat|npy)$", value, re.IGNORECASE):
            raise InputError(
                f"{key}: {shortened(value)} is a file; write {{table = PATH}} for values in time, "
                "or {file = PATH} for one value a cell"
            )
        text, given = split_quantity(value, _RESERVED)
        return parse(text, names, key) * (1.0 if given is None else to_si(key, given, unit))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key}: must be a number, a quantity or an expression, not {shortened(value)}")
    if not -1e308 < cast(float, value) < 1e308:
        raise InputError(f"{key}: must be finite")
    return constant(float(value))


class Kind:
    unit = description = ""

    def describe(self) -> str:
        return self.description

    def read(self, key: str, value: Any) -> Any:
        """The value as the problem holds it. Kinds that depend on the mesh leave it as it is."""
        return value

    def _refuse(self, key: str, value: object) -> InputError:
        return InputError(f"{key}: expected {self.describe().replace('`', '')}, not {shortened(value)}")


@dataclass(frozen=True)
class Integer(Kind):
    least: int
    most: int = 2**31 - 1

    def describe(self) -> str:
        return f"a whole number from {self.least}" + (f" to {self.most}" if self.most < 2**31 - 1 else "")

    def read(self, key: str, value: Any) -> int:
        if (isinstance(value, float) and value.is_integer()) or re.fullmatch(r"'\d{1,18}'", repr(value)):
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < self.least:
            raise self._refuse(key, value)
        if int(value) > self.most:
            raise InputError(f"{key}: may be {self.most} at most, not {shortened(value)}")
        return int(value)


@dataclass(frozen=True)
class Number(Kind):
    unit: str = ""
    sign: Literal["", "positive", "non-negative"] = ""
    below: float = math.inf

    def describe(self) -> str:
        words = ("a", self.sign, "number", f"below {self.below:g}" if self.below < math.inf else "")
        return " ".join(filter(None, words))

    def read(self, key: str, value: Any) -> float:
        number: float = expression(key, value, self.unit, {}).detail
        signed = {"": True, "positive": number > 0, "non-negative": number >= 0}[self.sign]
        if not (signed and -math.inf < number < self.below):
            raise self._refuse(key, value)
        return number


class Scale(Number):
    def describe(self) -> str:
        return 'a positive number, or a unit such as `"ft"`'

    def read(self, key: str, value: Any) -> float:
        return super().read(key, f"1 {value}" if isinstance(value, str) and value.isalpha() else value)


class Boolean(Kind):
    description = "`true` or `false`"

    def read(self, key: str, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise self._refuse(key, value)
        return bool(value)


class PetscOptions(Kind):
    """Read as one command line, whichever way they are given."""

    description = (
        'text such as `"-ksp_type gmres"`, a list of such, or a table such as `{ksp_type = "gmres"}`'
    )

    def read(self, key: str, value: Any) -> str:
        if isinstance(value, Mapping):
            return " ".join(self._option(f"{key}.{name}", str(name), item) for name, item in value.items())
        parts = value if is_list(value) else [value]
        if not all(isinstance(part, str | numbers.Real) for part in parts):
            raise self._refuse(key, value)
        return " ".join(map(str, parts))

    def _option(self, key: str, name: str, value: Any) -> str:
        if not isinstance(value, str | numbers.Real):
            raise InputError(f"{key}: must be text, a number, true or false, not {shortened(value)}")
        # Bare, since PETSc takes the word after a monitor or a view for the name of a file.
        words = [] if value is True or value == "" else ["false" if value is False else str(value)]
        return shlex.join([f"-{name.lstrip('-')}", *words])


class Name(Kind):
    description = "a name"

    def read(self, key: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral) or value == "":
            raise self._refuse(key, value)
        return str(value)


class FilePath(Kind):
    description = "a path"

    def read(self, key: str, value: Any) -> Path:
        if not isinstance(value, str | os.PathLike) or not value or not str(value).isprintable():
            raise self._refuse(key, value)
        return Path(value)


class Choice(Kind):
    """With `or_function`, a Python function is accepted too."""

    def __init__(self, *choices: str, or_function: bool = False) -> None:
        self.choices, self.or_function = choices, or_function
        self.description = ", ".join(f"`{choice}`" for choice in self.choices)

    def read(self, key: str, value: Any) -> Any:
        if (isinstance(value, str) and value in self.choices) or (self.or_function and callable(value)):
            return value
        raise InputError(f"{key}: {shortened(value)} is unknown{nearest(str(value), self.choices)}")


class ListOf(Kind):
    """With `or_one`, a lone item stands for a list of it."""

    def __init__(self, item: Kind, description: str, or_one: bool = False) -> None:
        self.item, self.unit, self.description, self._or_one = item, item.unit, description, or_one

    def read(self, key: str, value: Any) -> tuple[Any, ...]:
        if self._or_one and not is_list(value):
            return (self.item.read(key, value),)
        if not is_list(value) or not len(value):
            raise self._refuse(key, value)
        return tuple(self.item.read(f"{key}.{index}", item) for index, item in enumerate(value))


@dataclass(frozen=True)
class Datum(Kind):
    """What may vary: `parporo.case.varying_values` reads it once the mesh is known.

    varies: which of `x` (with y and z, and by cell), `t` and `strain` it may depend on.
    plane_unit: the unit in 2D, if that is another.
    """

    unit: str
    shape: Literal["scalar", "vector", "tensor", "whole tensor", "stiffness"] = "scalar"
    varies: tuple[str, ...] = ("x", "t")
    plane_unit: str = ""

    def describe(self) -> str:
        shape = "matrix" if self.shape == "stiffness" else self.shape.removeprefix("whole ")
        return f"{shape} of ({', '.join(self.varies)})"
