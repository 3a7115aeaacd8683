"""Splitting expressions into products of a function of time and a function of space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from parporo.expressions.graph import ONE, ZERO, Node, product, rebuild, split_weight, total, walk

MAXIMUM_TERMS = 64

# A sum of products: (factor in time, factor that does not separate): factor in space.
Expansion = dict[tuple[Node, Node], Node]


def separate(roots: Sequence[Node]) -> tuple[dict[Node, list[Node]], list[Node]]:
    """For each factor in time, the roots' factors in space; and what is left of each root.

    What is left is arranged so that as much as possible is computed once for all times.
    """
    expansions: dict[Node, Expansion] = {}
    for node in walk(roots, _is_mixed):
        expansions[node] = _expand(node, expansions)
    terms: dict[Node, list[Node]] = defaultdict(lambda: [ZERO] * len(roots))
    remainders = []
    for index, root in enumerate(roots):
        for (time, mixed), space in expansions[root].items():
            if mixed is ONE and space is not ZERO:
                terms[time][index] = space
        left = {key: space for key, space in expansions[root].items() if key[1] is not ONE}
        remainders.append(_collapse(left))
    return dict(terms), remainders


def _is_mixed(node: Node) -> bool:
    return "t" in node.variables and len(node.variables) > 1


def _expand(node: Node, known: dict[Node, Expansion]) -> Expansion:
    if "t" not in node.variables:
        return {(ONE, ONE): node}
    if not _is_mixed(node):
        return _gather([(node, ONE, ONE)])
    parts = [known[argument] for argument in node.arguments]
    if node.kind == "sum":
        weighted = zip([*parts, {(ONE, ONE): ONE}], node.detail, strict=True)
        return _gather((*key, weight * space) for part, weight in weighted for key, space in part.items())
    if node.kind == "product":
        return _multiply(list(zip(parts, node.detail, strict=True)))
    return _gather([(ONE, rebuild(node, [_collapse(part) for part in parts]), ONE)])


def _multiply(factors: list[tuple[Expansion, float]]) -> Expansion:
    # Only one sum is multiplied out: expanding (x - t)^2 would cancel digits, and could turn it negative.
    sums = [part for part, exponent in factors if exponent == 1 and 1 < len(part) <= MAXIMUM_TERMS]
    spread: Expansion = sums[0] if len(sums) == 1 else {(ONE, ONE): ONE}
    times, mixes, spaces = [], [], []
    for part, exponent in factors:
        if part is spread:
            continue
        if len(part) == 1 and exponent.is_integer():
            [((time, mixed), space)] = part.items()
            times.append((time, exponent))
            mixes.append((mixed, exponent))
            spaces.append((space, exponent))
        else:
            whole = _collapse(part)
            kind = mixes if _is_mixed(whole) else times if "t" in whole.variables else spaces
            kind.append((whole, exponent))
    return _gather(
        (product([*times, (time, 1.0)]), product([*mixes, (mixed, 1.0)]), product([*spaces, (space, 1.0)]))
        for (time, mixed), space in spread.items()
    )


def _gather(terms: Iterable[tuple[Node, Node, Node]]) -> Expansion:
    spaces = defaultdict(list)
    for time, mixed, space in terms:
        (first, time), (second, mixed) = split_weight(time), split_weight(mixed)
        spaces[time, mixed].append(first * second * space)
    return {key: space for key, parts in spaces.items() if (space := total(parts)) is not ZERO}


def _collapse(expansion: Expansion) -> Node:
    groups = defaultdict(list)
    for (time, mixed), space in expansion.items():
        groups[mixed].append(time * space)
    return total(mixed * total(parts) for mixed, parts in groups.items())
