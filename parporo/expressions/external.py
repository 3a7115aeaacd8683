"""Data that enter expressions from outside: tables in time, cell arrays and Python functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError, ParporoError
from parporo.expressions.burden import require_values
from parporo.expressions.field import Site
from parporo.expressions.functions import TIME
from parporo.expressions.graph import ZERO, Function, Node
from parporo.expressions.sampling import CELLS


class _Pieces(Function):
    """`values[i] + slopes[i] * (t - starts[i])` for t in (`times[i - 1]`, `times[i]`]."""

    name = "table"

    def __init__(self, times: Floats, values: Floats, slopes: Floats) -> None:
        self._times, self._values, self._slopes = times, values, slopes
        self._starts = np.concatenate([times[:1], times])

    def evaluate(self, time: float) -> float:
        # A step that ends on a jump, give or take rounding, belongs before it.
        piece = np.searchsorted(self._times, time - 1e-14 * abs(time))
        return self._values[piece] + self._slopes[piece] * (time - self._starts[piece])

    def partial(self, node: Node, index: int) -> Node:
        return _Pieces(self._times, self._slopes, np.zeros_like(self._slopes))(*node.arguments)

    def breakpoints(self, node: Node) -> Iterable[float]:
        return self._times


def time_table(key: str, times: Floats, values: Floats) -> Node:
    """Piecewise linear, and constant beyond its ends. A repeated time is a jump, taken just after it."""
    spans = np.diff(times)
    if (spans < 0).any():
        row = int(np.argmax(spans < 0))
        raise InputError(f"{key}: times must not decrease, but {times[row + 1]:g} s follows {times[row]:g} s")
    if ((spans[1:] == 0) & (spans[:-1] == 0)).any():
        raise InputError(f"{key}: a time may be given twice, for a jump, but not three times")
    slopes = np.diff(values) / np.where(spans > 0, spans, np.inf)
    return _Pieces(times, np.concatenate([values[:1], values]), np.concatenate([[0], slopes, [0]]))(TIME)


def is_table(node: Node) -> bool:
    return isinstance(node.detail, _Pieces)


class _CellArray(Function):
    def __init__(self, name: str, column: int, key: str) -> None:
        self.name, self._column, self._key = name, column, key

    def evaluate(self, site: Site) -> Floats:
        rows = site.cell_data[self.name][site.cells]
        values = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))[:, [self._column]].astype(float)
        require_values(site, values, self._key)
        return values

    def partial(self, node: Node, index: int) -> Node:
        return ZERO


def cell_array(name: str, column: int = 0, key: str = "") -> Node:
    """One column of `Site.cell_data[name]`, whose trailing axes count as one."""
    return _CellArray(name, column, key or name)(CELLS)


class _Opaque(Function):
    def partial(self, node: Node, index: int) -> Node:
        raise AssertionError("a function that is to be differentiated is traced instead")


class _PythonFunction(_Opaque):
    """Gives a list of components, for `_Component` to pick from."""

    def __init__(self, key: str, function: Callable[..., Any], names: list[str], count: int | None) -> None:
        self.name, self._function, self._names, self._count = key, function, names, count

    def evaluate(self, *values: Any) -> list[Any]:
        shape = np.broadcast_shapes(*(np.shape(value) for value in values))
        # Copies, in case the function works in place.
        flat = [
            float(value) if name == "t" else np.broadcast_to(value, shape).flatten()
            for name, value in zip(self._names, values, strict=True)
        ]
        size = int(np.prod(shape))
        if size == 0:
            return [np.zeros(shape)] * (self._count or 1)
        try:
            result = self._function(*flat)
        except ParporoError:
            raise
        except Exception as error:
            raise InputError(f"{self.name}: the function raised {type(error).__name__}: {error}") from error
        try:
            parts = [np.asarray(part).astype(float, casting="same_kind") for part in self._split(result)]
            return [part.reshape(shape if part.size == size else ()) for part in parts]
        except (TypeError, ValueError):
            each = f"{self._count} components, each " if self._count else ""
            raise InputError(f"{self.name}: the function must return {each}one real value a point") from None

    def _split(self, result: Any) -> list[Any]:
        if self._count and len(result) != self._count:
            raise ValueError(f"it returns {len(result)} components, not {self._count}")
        return list(result) if self._count else [result]


def python_function(
    key: str, function: Callable[..., Any], variables: Mapping[str, Node], count: int | None, symbolic: bool
) -> list[Node]:
    """The components of a function of flat arrays x, y, z and a number t; `count` is None for a scalar.

    The function names those it needs, or takes all four. With `symbolic` it is traced, so that it
    can be differentiated.
    """
    names = _parameters(key, function, variables)
    arguments = tuple(variables.get(name, ZERO) for name in names)
    whole = _PythonFunction(key, function, names, count)
    # An argument that is itself an expression is an invariant of the strain, so the tangent needs it.
    # The same goes for a variable that is no coordinate.
    if symbolic or any(argument.arguments or argument.variables - set("xyzt") for argument in arguments):
        from parporo.expressions.numpy_functions import trace

        return trace(key, function, arguments, (count,) if count else ())
    if not any(argument.variables for argument in arguments):
        return [ZERO + float(part) for part in whole.evaluate(*(0.0 for _ in arguments))]
    return [_Component(index)(whole(*arguments)) for index in range(count or 1)]


def is_python(node: Node) -> bool:
    return isinstance(node.detail, _PythonFunction)


class _Component(_Opaque):
    def __init__(self, index: int) -> None:
        self.name = f"component {index}"
        self.evaluate = lambda parts: parts[index]


def _parameters(key: str, function: Callable[..., Any], variables: Mapping[str, Node]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{key}: wrap the function to name its arguments, as in lambda x: f(x)") from None
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return list("xyzt")
    names = []
    for parameter in parameters:
        if parameter.default is not parameter.empty and parameter.name not in variables:
            break
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            names.append(parameter.name)
    if set(names) <= set(variables) or names == list("xyzt"):
        return names
    if len(names) == 4:
        return list("xyzt")
    raise InputError(f"{key}: the function takes (x, y, z, t), or some of {', '.join(variables)} by name")
