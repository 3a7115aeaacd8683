"""The commands and their options, and the telling apart of PETSc's options from ours."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from parporo.benchmarks import EXAMPLES
from parporo.errors import InputError

DEFAULT_CASE = EXAMPLES / "hencky.toml"

# A command is the function of its name in the module of its name.
COMMANDS = {
    "run": "solve a case; the word `run` may be left out",
    "safety": "solve a case, then lower its strength until it fails, and report the factor of safety",
    "check": "look for mistakes in a case or a mesh, and describe it, without solving",
    "converge": "solve on finer and finer meshes or steps, and report errors and orders",
    "convert": "repair a large mesh once, and store it in a file that all ranks read in parallel",
    "plot": "draw the fields, histories, convergence or scaling that a directory holds",
    "element": "take one point of a material through a triaxial, oedometer or uniaxial test",
    "example": "list the examples, or copy one to work on",
    "doctor": "report on the installation, and how to mend it",
}
# Those that take steps and record them.
RUNNING = ("run", "safety")
_PETSC_NOTE = "Options with one dash, such as -snes_monitor or -ksp_rtol 1e-6, go to PETSc."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """The result has the `command`, its options, and `petsc_options`."""
    named = bool(words) and words[0] in COMMANDS
    command = words[0] if named else "run"
    parser = _parser(command, named)
    ours, petsc_options = _split(words[named:], parser)
    if not named and ours and ours[0].isalpha() and not Path(ours[0]).exists():
        from parporo.spelling import nearest

        raise InputError(f"{ours[0]!r} is neither a case file nor a command{nearest(ours[0], COMMANDS)}")
    if command == "element":  # Else argparse takes -2% and -1e5 for options.
        ours = [f" {word}" if re.match(r"-\.?\d", word) else word for word in ours]
    return parser.parse_args(ours, argparse.Namespace(command=command, petsc_options=petsc_options))


def overrides(arguments: argparse.Namespace) -> list[str]:
    """The changes to the case, each as `KEY=VALUE`."""
    output = getattr(arguments, "output", None)
    return [*arguments.set, *([f"output.directory={output.absolute()}"] if output else [])]


def _parser(command: str, named: bool) -> argparse.ArgumentParser:
    listing = "commands:\n" + "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
    parser = _Parser(
        prog=f"parporo {command}" if named else "parporo",
        description=COMMANDS[command] if named else "Nonlinear poroelasticity on MPI ranks.",
        epilog={"run": f"{_PETSC_NOTE}\n\n{listing}", "safety": _PETSC_NOTE, "converge": _PETSC_NOTE}.get(
            command
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    if command in ("run", "safety", "check", "converge"):
        about = "the case file (default: the paper's case)"
        add("case", nargs="?", type=Path, default=DEFAULT_CASE, metavar="CASE.toml", help=about)
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="set a key, as in time.steps=80")
        add("--output", type=Path, metavar="DIR", help="the folder for results, in place of output.directory")
    if command in RUNNING:
        add("--resume", action="store_true", help="go on from the newest checkpoint, if there is one")
        add("--overwrite", action="store_true", help="delete earlier results, rather than move them aside")
        add("--max-walltime", type=_seconds, metavar="TIME", help="checkpoint and stop by then: 2h, 1:50:00")
        add("--version", action=_Version, nargs=0, help="print the version")
    if command == "converge":
        add("--levels", type=int, metavar="N", help="how many runs, each twice as fine (default: 3)")
        add("--meshes", nargs="+", type=Path, metavar="FILE", help="mesh files to run on, coarsest first")
        only = parser.add_mutually_exclusive_group().add_argument
        only("--time-only", action="store_true", help="keep the mesh, and halve the steps")
        only("--space-only", action="store_true", help="keep the steps, and refine the mesh")
    if command == "convert":
        add("mesh", type=Path, metavar="MESH", help="a mesh file of any supported format")
        add("out", type=Path, metavar="OUT", help="the HDF5 file to write")
        add("--scale", default="1", help="the file's unit of length, as a number of metres or a name like ft")
        add("--no-glue", action="store_true", help="leave a slit where cells touch but their faces differ")
        about = "meshes of parts of the boundary, which give those parts their names"
        add("--boundary-files", nargs="+", type=Path, default=[], metavar="FILE", help=about)
        about = "surround the mesh with rock, given `surface`, `below` and `sides` as in `[mesh.burden]`"
        add("--burden", nargs=3, metavar="LENGTH", help=about)
        add("--overwrite", action="store_true", help="replace OUT if it exists")
    if command == "plot":
        add("directory", type=Path, metavar="DIR", help="the results of a run, converge or a scaling study")
        add("--fields", nargs="+", default=[], metavar="NAME", help="what to draw: pressure total_stress_xx")
        add("--slice", metavar="PLANE", help="a plane of a 3D mesh, such as z=-1120 (default: mid-y)")
        add("--layer", type=int, metavar="K", help="the layer of a corner-point grid to map; 1 is the top")
        add(
            "--section",
            metavar="LINE",
            help="where to cut a reservoir: x=5000, I=12 or 'well.0 5200,8300' (default: through the wells)",
        )
        add("--fault", metavar="NAME", help="the only fault to draw, which is then seen face on")
        add("--exaggeration", type=float, metavar="N", help="stretch the section's vertical scale N times")
        about = "the left, right, bottom and top of the part of a plane to show, in metres"
        add("--window", nargs=4, type=float, metavar="EDGE", help=about)
        add("--output", type=Path, metavar="DIR", help="where to write the pictures (default: DIR/plots)")
        add("--format", choices=("png", "svg", "pdf"), default="png", help="the file type (default: png)")
        add("--case", type=Path, metavar="CASE.toml", help="the run's case, if its input files have moved")
    if command == "element":
        add("case", type=Path, metavar="CASE.toml", help="a case file, which needs only its [[material]]")
        about = "drained or undrained (triaxial), oedometer, or uniaxial (default: drained)"
        add("--test", default="drained", metavar="NAME", help=about)
        about = "the axial strains to go to, in turn; compression is negative, as in -0.02 or -2%%"
        add("--strain", nargs="+", required=True, metavar="STRAIN", help=about)
        about = "the initial effective stress, such as '-100 kPa', or the axial and the lateral (default: 0)"
        add("--stress", nargs="+", default=0.0, metavar="STRESS", help=about)
        add("--steps", type=int, default=200, metavar="N", help="steps to each strain (default: 200)")
        add(
            "--material",
            type=int,
            metavar="N",
            help="which [[material]], counted from 0, if there are several",
        )
        add("--at", nargs="+", metavar="X", help="the point at which to take parameters that vary in space")
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="set a key, as in a run")
        add("--output", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    if command == "example":
        add("name", nargs="?", metavar="NAME", help="the example to copy; without it, list them")
        add("--output", type=Path, default=Path(), metavar="DIR", help="where to copy it (default: here)")
    return parser


def _seconds(text: str) -> float:
    """Seconds, a number with a unit, or a time with colons as Slurm reads it."""
    if found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)", text):
        return sum(float(part or 0) * size for part, size in zip(found.groups(), (86400, 3600, 60, 1)))
    found = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(s|m|min|h|d|)", text.lower())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is no time; write 90 (seconds), 45min, 2h or 1:50:00")
    return float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2][:1], 1)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from parporo.stack import installed_version

        print("parporo", installed_version("parporo") or "(not installed; run from its source)")
        parser.exit()


def _split(words: Sequence[str], parser: argparse.ArgumentParser) -> tuple[list[str], list[str]]:
    """Our words and PETSc's. A word after a PETSc option is its value, unless it is a case file."""
    ours: list[str] = []
    petsc: list[str] = []
    long_options = set(re.findall(r"--[a-z-]+", parser.format_usage()))
    awaits_value = False
    for word in words:
        if word in ("-n", "-np"):
            raise InputError(f"{word} is for the launcher: mpiexec {word} RANKS python -m parporo ...")
        if f"-{word}" in long_options:
            raise InputError(f"{word} needs two dashes: -{word}")
        is_option = word != "-h" and bool(re.match(r"-[A-Za-z]", word))
        is_value = (
            awaits_value and word != "-h" and not word.startswith("--") and not word.lower().endswith(".toml")
        )
        (petsc if is_option or is_value else ours).append(word)
        awaits_value = is_option
    return ours, petsc
