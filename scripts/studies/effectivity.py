#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""The error estimate over the true error, on cases with exact solutions.

Each entry has that ratio on a mesh, and on a finer one: if the two agree, the estimate falls at the true
order. Prints a Markdown table, and ends with status 1 if a ratio is off by more than a factor of 3.
"""

import argparse
import sys

from parporo import stack

FACTOR = 3.0
# Boxes along each axis of the two meshes, by dimension and degree. Even numbers put faces on the interface.
SIZES = {
    2: {1: (8, 16), 2: (6, 12), 3: (4, 8), 4: (4, 8)},
    3: {1: (2, 4), 2: (2, 4), 3: (1, 2), 4: (1, 2)},
}


def planned(cases, dimension):
    """Pairs of a kind of case and a shape of cell."""
    rough = [cases.paper_weights, cases.heavy_weights, cases.incompressible, cases.undrained]
    if dimension == 3:
        return [(cases.smooth, shape) for shape in cases.SHAPES] + [
            (kind, "cartesian") for kind in (*rough, cases.flat)
        ]
    rough += [cases.light_weights, cases.squeezed, cases.pressure_alone]
    pairs = [(cases.smooth, shape) for shape in cases.SHAPES]
    pairs += [(kind, shape) for kind in rough for shape in cases.SHAPES[:3]]
    pairs += [
        (kind, shape) for kind in (cases.contrast, cases.flat, cases.rings) for shape in cases.SHAPES[:2]
    ]
    return [*pairs, (cases.corner, "cartesian"), (cases.corner_of_pressure, "cartesian")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="case files with [exact], in place of the table's own")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="changes those files")
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2, 3])
    parser.add_argument("--degrees", type=int, nargs="+", choices=(1, 2, 3, 4), default=[1, 2, 3, 4])
    options = parser.parse_args()
    stack.prepare()
    stack.start()
    from common import estimate_cases as cases
    from common.runs import table
    from common.true_error import effectivity

    from parporo import Case

    rows, ratios = [], []

    def entry(*runs):
        ratios.extend(map(effectivity, runs))
        return ", ".join(f"{ratio:.2f}" for ratio in ratios[-len(runs) :])

    for file in options.cases:
        rows.append({"case": file})
        for degree in options.degrees:
            rows[-1][f"k = {degree}"] = entry(
                Case.read(file, [*options.set, f"discretization.degree={degree}"])
            )
    for dimension in [] if options.cases else options.dimensions:
        for kind, shape in planned(cases, dimension):
            rows.append({"case": f"{kind.__name__.replace('_', ' ')}, {dimension}D", "cells": shape})
            for degree in options.degrees:
                runs = (cases.make_case(kind, shape, dimension, degree, n) for n in SIZES[dimension][degree])
                rows[-1][f"k = {degree}"] = entry(*runs)
    print(table(rows), end="")
    return not all(1 / FACTOR <= ratio <= FACTOR for ratio in ratios)


if __name__ == "__main__":
    sys.exit(main())
