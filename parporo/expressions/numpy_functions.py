"""Turning a NumPy function into expressions, by calling it once on symbols."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations, permutations
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from parporo.errors import InputError
from parporo.expressions import functions
from parporo.expressions.functions import FUNCTIONS, SYNONYMS
from parporo.expressions.graph import Node, constant, total

_UFUNCS: dict[str, Callable[..., Node]] = {
    **{name: builder for name, (_, builder) in FUNCTIONS.items()},
    **{name: FUNCTIONS[ours][1] for name, ours in SYNONYMS.items()},
    **functions.LOGIC,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda a: a,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "float_power": functions.power,
    "bitwise_and": functions.LOGIC["logical_and"],
    "bitwise_or": functions.LOGIC["logical_or"],
    "invert": functions.LOGIC["logical_not"],
    "heaviside": lambda a, at_zero: functions.where(a, functions.less(constant(0), a), at_zero),
}


class Symbols(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions and operators accept."""

    def __init__(self, entries: Any) -> None:
        self.entries = _entries(entries)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", (None,))[0]
        if ufunc is np.matmul:
            result = np.dot(*map(_entries, inputs))
        elif ufunc.__name__ in _UFUNCS:
            elementwise = np.frompyfunc(_UFUNCS[ufunc.__name__], ufunc.nin, 1)  # type: ignore[call-overload]
            result = getattr(elementwise, method)(*map(_entries, inputs), **options)
        else:
            raise TypeError(f"{ufunc.__name__} has no exact derivative here")
        if isinstance(out, np.ndarray):
            raise TypeError("an array of numbers cannot be updated in place; write a = a + b")
        if out is not None and out.ndim:
            out.entries[...] = result
            return out
        return Symbols(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if name in _SPECIAL:
            return Symbols(_SPECIAL[name](*arguments, **options))
        if name not in _STRUCTURAL:
            raise TypeError(f"numpy's {name} has no exact derivative here")
        result = function(*map(_unwrapped, arguments), **options)
        return result if name in ("shape", "ndim", "size") else Symbols(result)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.entries, name)
        if name == "T":
            return Symbols(self.entries.T)
        if name in _METHODS:
            method = getattr(self.entries, name)
            return lambda *arguments, **options: Symbols(method(*map(_unwrapped, arguments), **options))
        if name in _UFUNCS and hasattr(np, name):  # How NumPy applies a function to an array of objects.
            return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(f"a traced array has no {name}")

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Symbols]:
        return map(Symbols, self.entries)

    def __getitem__(self, index: Any) -> Symbols:
        return Symbols(self.entries[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.entries[index] = _entries(value)[()]

    def __bool__(self) -> bool:
        raise TypeError(
            "a value decides a branch; use np.where, np.minimum or np.maximum for if, min and max"
        )

    def __float__(self) -> float:
        raise TypeError("a value is made a plain number; use numpy for math, and np.zeros_like for np.zeros")


def trace(
    key: str, function: Callable[..., Any], arguments: Sequence[Any], shape: tuple[int, ...]
) -> list[Node]:
    """The components of the result, which must have that shape. Arguments are nodes or lists of them."""
    try:
        result = _entries(function(*map(Symbols, arguments)))
    except Exception as error:
        cause = error.__cause__ or error
        reason = f"{type(cause).__name__}: {cause}"
        raise InputError(f"{key}: cannot differentiate the function: {reason}") from error
    if result.shape != shape:
        raise InputError(f"{key}: the function must return shape {shape}, not {result.shape}")
    return list(result.ravel())


def _entries(value: Any) -> Any:
    """An array of nodes."""
    if isinstance(value, Symbols):
        return value.entries
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return np.stack([_entries(item) for item in value])
    if isinstance(value, np.ndarray):
        return _entries(value.item())
    return np.array(value if isinstance(value, Node) else constant(value), dtype=object)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value.entries if isinstance(value, Symbols) else value


def _determinant(matrix: Any) -> Node:
    entries = _entries(matrix)
    return total(
        reduce(operator.mul, (entries[row, column] for row, column in enumerate(order)))
        * (-1) ** sum(a > b for a, b in combinations(order, 2))
        for order in permutations(range(len(entries)))
    )


def _inverse(matrix: Any) -> Any:
    entries, size = _entries(matrix), range(len(matrix))
    minors = [
        [_determinant(np.delete(np.delete(entries, j, 0), i, 1)) * (-1) ** (i + j) for j in size]
        for i in size
    ]
    return Symbols(minors) / Symbols(_determinant(entries))


def _norm(array: Any, ord: str | None = None) -> Node:
    if ord not in (None, "fro"):
        raise TypeError("only the Frobenius norm has an exact derivative here")
    return total(entry**2 for entry in _entries(array).ravel()) ** 0.5


def _clip(array: Any, low: Any, high: Any) -> Any:
    array = array if low is None else np.maximum(array, low)
    return array if high is None else np.minimum(array, high)


_SPECIAL: dict[str, Callable[..., Any]] = {
    "where": lambda *parts: np.frompyfunc(functions.where, 3, 1)(*map(_entries, parts)),
    "clip": _clip,
    "norm": _norm,
    "det": _determinant,
    "inv": _inverse,
    "empty_like": np.zeros_like,
}
_METHODS = {"sum", "mean", "trace", "dot", "diagonal", "copy", "ravel", "flatten", "reshape", "transpose"}
# These only move, add and multiply entries, which NumPy does for objects too.
_STRUCTURAL = {
    *("trace", "sum", "mean", "prod", "dot", "tensordot", "einsum", "outer", "inner", "matrix_power"),
    *("transpose", "swapaxes", "reshape", "ravel", "diag", "diagonal", "stack", "concatenate", "copy"),
    *("zeros_like", "ones_like", "full_like", "shape", "ndim", "size"),
}
