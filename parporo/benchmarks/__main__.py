"""Run shipped examples, print their errors, and plot each against its reference."""

from __future__ import annotations

import re
import sys
from argparse import ArgumentParser
from pathlib import Path

from parporo import stack
from parporo.errors import InputError, ParporoError


def run(names: list[str], changes: list[str], folder: Path | None) -> None:
    stack.prepare()
    comm = stack.start()
    from parporo.benchmarks.examples import COMPARISONS, compare
    from parporo.files import writing
    from parporo.parallel.collective import collective
    from parporo.plotting.figures import require_matplotlib

    for name in names:
        if name not in COMPARISONS:
            raise InputError(f"'{name}' has no reference; these do: {', '.join(COMPARISONS)}")
    if folder:
        require_matplotlib()
    for name in names or COMPARISONS:
        comparison = compare(comm, name, changes)
        with collective(comm):
            if comm.rank:
                continue
            print(f"{name}: {comparison.summary['steps']} steps, against {comparison.reference}")
            errors = {f"{panel.quantity} against {panel.against}": panel.error for panel in comparison.panels}
            for label, value in (errors | comparison.figures).items():
                # The errors are relative, so the axes' units would mislead.
                print(f"  {re.sub(r' [(].*?[)]', '', label):48}{value:9.1e}", flush=True)
            if folder:
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    comparison.draw(folder / f"{name}.png")


def main() -> int:
    parser = ArgumentParser(prog="python -m parporo.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all that have a reference")
    parser.add_argument("--output", type=Path, metavar="DIR", help="write NAME.png here")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change the case")
    arguments = parser.parse_args()
    try:
        run(arguments.names, arguments.set, arguments.output)
    except ParporoError as error:
        if stack.launcher_rank() == 0:
            print(f"error: {error}", file=sys.stderr)
        return error.status
    return 0


if __name__ == "__main__":
    sys.exit(main())
