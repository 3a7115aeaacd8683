"""`parporo plot`: draw whatever results a directory holds."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from parporo.activity import activity
from parporo.api import Case, Solution
from parporo.errors import InputError
from parporo.files import writing
from parporo.output.ownership import CASE, is_history
from parporo.output.restart import list_checkpoints
from parporo.plotting.figures import require_matplotlib, save
from parporo.plotting.histories import draw_fault_history, draw_line, draw_probes
from parporo.plotting.studies import draw_convergence, draw_scaling
from parporo.plotting.well_histories import draw_wells
from parporo.results.fault_surface import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(arguments: Namespace) -> None:
    """A picture that cannot be drawn does not keep the others from being."""
    require_matplotlib()
    directory = arguments.directory
    if not directory.is_dir():
        raise InputError(f"{directory} is not a directory; give the one that a run wrote, such as results")
    pictures, failures = dict(_pictures(arguments)), []
    if not pictures:
        raise InputError(f"{directory} holds no checkpoint, probes.csv, convergence.csv or scaling.json")
    for name, draw in pictures.items():
        try:
            with activity(f"Drawing {name}"):
                figure = draw()
        except InputError as error:
            failures.append(str(error))
            continue
        path = (arguments.output or directory / "plots") / f"{name}.{arguments.format}"
        with activity(f"Writing {path.name}"), writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            save(figure, path)
        print(f"wrote {path}")
    if failures:
        raise InputError("\n".join(dict.fromkeys(failures)))
    if "fields" not in pictures and (directory / CASE).exists():
        print("note: fields are drawn from a checkpoint, and this run has none", file=sys.stderr)


def _pictures(arguments: Namespace) -> Iterator[tuple[str, Callable[[], Figure]]]:
    directory = arguments.directory
    chosen = any(value is not None for value in _view(arguments).values())
    solution = cache(lambda: Solution.read(directory, arguments.case and Case.read(arguments.case)))
    of_faults = [name for name in arguments.fields if name in QUANTITIES]
    of_cells = [name for name in arguments.fields if name not in QUANTITIES]
    saved, has_faults = list_checkpoints(directory), is_history(directory / "faults.csv")
    if of_cells or chosen or saved:
        yield "fields", lambda: solution().plot(*of_cells, **_view(arguments))
    if of_faults or arguments.fault or (saved and has_faults):
        yield "faults", lambda: solution().plot_faults(*of_faults, fault=arguments.fault)
    if has_faults:
        yield "fault-history", partial(draw_fault_history, directory / "faults.csv")
    for path in [directory / "probes.csv", *sorted(directory.glob("line-*.csv"))]:
        if is_history(path):
            yield path.stem, partial(draw_probes if path.stem == "probes" else draw_line, path)
    if is_history(directory / "wells.csv"):
        yield "wells", partial(draw_wells, directory / "wells.csv")
    for name, draw in (("convergence.csv", draw_convergence), ("scaling.json", draw_scaling)):
        if (path := directory / name).is_file():
            yield path.stem, partial(draw, path)


def _view(arguments: Namespace) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in ("slice", "layer", "section", "exaggeration", "window")
    }
