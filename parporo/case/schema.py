"""Every table and key of a case. Validation, `--set` and docs/case-reference.md all come from here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from parporo.case.value_types import (
    Boolean,
    Choice,
    Datum,
    FilePath,
    Integer,
    Kind,
    ListOf,
    Name,
    Number,
    PetscOptions,
    Scale,
)
from parporo.materials.formula_laws import DEFAULT_DAMAGE
from parporo.materials.moduli import MODULI

MAXIMUM_CELLS_PER_RANK = 20_000_000
MAXIMUM_DEGREE = 8
MAXIMUM_STEPS = 100_000_000
# Each line has a file, and each sample a row in it at every step: a million take seconds and 100 MB a step.
MAXIMUM_LINES, MAXIMUM_SAMPLES = 10_000, 1_000_000


@dataclass(frozen=True)
class Key:
    """`excludes` names the keys that cannot stand beside this one; it holds both ways."""

    kind: Kind
    meaning: str
    default: Any = None
    required: bool = False
    excludes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    keys: dict[str, Key]
    note: str = ""
    repeats: bool = False

    def rivals(self, name: str) -> list[str]:
        return [
            other
            for other, key in self.keys.items()
            if name in key.excludes or other in self.keys[name].excludes
        ]


class Inline(Kind):
    """A table as the value of a key, or else one of `words`."""

    def __init__(self, table: Table, words: Choice | None = None) -> None:
        self.table, self.words = table, words

    def describe(self) -> str:
        return f"{self.words.describe()}, or a table" if self.words else "a table"


_GENERATED = ("shape", "cells", "size", "seed", "perturbation")
_POINT = ListOf(Number("m"), "a point")
_NAMES = ListOf(Name(), "a name or number, or a list of them", or_one=True)
_TIMES = ListOf(Number("s", "non-negative"), "a rising list of times", or_one=True)
_MODULUS = Datum("Pa", varies=("x", "strain"))
_WHERE = Datum("", varies=("x",))

_MESH = {
    "file": Key(FilePath(), "A mesh file, or one that `parporo convert` wrote.", excludes=_GENERATED),
    "scale": Key(Scale("m", "positive"), "The file's unit of length.", 1.0, excludes=_GENERATED),
    "glue": Key(Boolean(), "Join non-matching interfaces. `false` keeps a slit.", True, excludes=_GENERATED),
    "boundary_files": Key(
        ListOf(FilePath(), "a list of paths", or_one=True),
        "Meshes of parts of the boundary, as OpenGeoSys keeps them. Each is named after its file.",
        excludes=_GENERATED,
    ),
    "shape": Key(Choice("cartesian", "simplex", "voronoi"), "The kind of cell to generate.", "cartesian"),
    "cells": Key(
        ListOf(Integer(1), "2 or 3 whole numbers"),
        f"Boxes along each axis, giving at most {MAXIMUM_CELLS_PER_RANK:,} cells a rank.",
    ),
    "size": Key(ListOf(Number("m", "positive"), "2 or 3 lengths"), "The sides of the box; 1 if absent."),
    "seed": Key(Integer(0), "Seeds the Voronoi cells and the perturbation.", 0),
    "perturbation": Key(
        Number("", "non-negative", 0.5), "Moves inner vertices at random by up to this part of a box.", 0.0
    ),
}
_DISCRETIZATION = {
    "degree": Key(Integer(1, MAXIMUM_DEGREE), "The polynomial degree k.", 1),
    "stabilization": Key(Number("Pa", "positive"), "The paper's γ. If absent, it is chosen face by face."),
    "penalty": Key(Number("", "positive"), "The paper's ς. If absent, it is chosen face by face."),
    "warped_faces": Key(
        Choice("whole", "split"),
        "`whole` gives a warped face one set of displacement unknowns, if enough faces are warped for that "
        "to pay. `split` gives each of its triangles a set: it costs more, and is exact for displacements of "
        "degree k + 1 as well as k. A number for `stabilization` implies `split`.",
        "whole",
    ),
}
_TIME = {
    "end": Key(
        Number("s", "positive"), "The last time; the run starts at 0. Needed unless `times` is given."
    ),
    "steps": Key(
        Integer(1, MAXIMUM_STEPS), "A number of equal steps.", excludes=("step", "times", "tolerance")
    ),
    "step": Key(
        Number("s", "positive"), "The step; beside `tolerance`, the first step.", excludes=("times",)
    ),
    "times": Key(_TIMES, "The ends of the steps, cut at or continued to `end`.", excludes=("tolerance",)),
    "tolerance": Key(Number("", "positive", 1), "The relative error that adaptive steps aim for."),
    "max_step": Key(Number("s", "positive"), "The longest step; a longer fixed one is divided."),
    "scheme": Key(Choice("euler", "bdf2", "sdirk3"), "`euler` averages the data over each step.", "euler"),
}
_BEDDING = {
    "dip": Key(Datum("rad", varies=("x",)), "Of the beds, below the horizontal.", required=True),
    "azimuth": Key(Datum("rad", varies=("x",)), "Of the way they dip, clockwise from y. In 3D only."),
}
_MATERIAL = {
    "region": Key(_NAMES, "Regions of the mesh."),
    "where": Key(_WHERE, "A condition on the cell's centre."),
    "law": Key(
        Choice("linear", "hencky-mises", "damage", or_function=True), "The stress-strain law.", "linear"
    ),
    "young_modulus": Key(_MODULUS, "E."),
    "poisson_ratio": Key(Datum("", varies=("x", "strain")), "ν."),
    "lame_lambda": Key(_MODULUS, "λ."),
    "shear_modulus": Key(_MODULUS, "μ."),
    "bulk_modulus": Key(_MODULUS, "The drained K = λ + 2μ/3, in plane strain too."),
    "stiffness": Key(
        Datum("Pa", "stiffness", ("x",)),
        "Voigt's 6 by 6 matrix on (xx, yy, zz, yz, xz, xy), with engineering shear strains. "
        "In 2D it may be 3 by 3 on (xx, yy, xy), which leaves the stress along z unknown.",
        excludes=MODULI,
    ),
    "damage": Key(Datum("", varies=("x", "strain")), "D, for the `damage` law.", DEFAULT_DAMAGE),
    "biot_coefficient": Key(Datum("", varies=("x",)), "α, not negative.", 1.0),
    "storage": Key(Datum("1/Pa", varies=("x",)), "C₀, the inverse of Biot's modulus.", 0.0),
    "mobility": Key(
        Datum("m^2/(Pa*s)", "tensor", ("x",)), "κ, positive definite.", excludes=("permeability",)
    ),
    "permeability": Key(Datum("m^2", "tensor", ("x",)), "Gives κ when divided by `fluid.viscosity`."),
    "axes": Key(
        Inline(Table(_BEDDING), Choice("xyz", "grid")),
        "Those of the material's tensors and law. `grid` is each cell's own I, J and K. If absent, "
        "a permeability made of a corner-point grid's `PERMX`, `PERMY` and `PERMZ` takes `grid`, and all "
        "else `xyz`.",
    ),
    "net_to_gross": Key(
        Datum("", varies=("x",)),
        "Multiplies the permeability or mobility along the first two axes. If absent, it is the grid's "
        "`NTG` with `PERMX`, `PERMY` and `PERMZ`, and otherwise 1.",
    ),
    "density": Key(Datum("kg/m^3", varies=("x",)), "Of the saturated rock. Needed with gravity."),
}
_FLUID = {
    "viscosity": Key(Number("Pa*s", "positive"), "Needed with `permeability`."),
    "density": Key(Number("kg/m^3", "non-negative"), "Needed with gravity."),
}
_LOAD = {
    "force": Key(Datum("N/m^3", "vector"), "The body force f, beside the weight."),
    "source": Key(Datum("1/s"), "The volume of fluid g added to a unit volume."),
    "gravity": Key(ListOf(Number("m/s^2"), "a vector"), "The acceleration, such as `[0, 0, -9.81]`."),
}
_WELL = {
    "at": Key(_POINT, "A point well.", excludes=("path",)),
    "path": Key(ListOf(_POINT, "a list of points"), "A line well."),
    "share": Key(
        Choice("length", "permeability"),
        "How a path spreads its rate: by length, or by length times the mobility across the path.",
        "length",
    ),
    "rate": Key(Datum("m^3/s", varies=("t",), plane_unit="m^2/s"), "Positive injects.", required=True),
}
_LEAKAGE = {
    "conductance": Key(Datum("m/(Pa*s)", varies=("x",)), "Not negative.", required=True),
    "pressure": Key(Datum("Pa"), "The pressure outside.", 0.0),
}

_BOUNDARY = {
    "on": Key(_NAMES, "Boundaries of the mesh. Every mesh has `all`; generated ones have `xmin` … `zmax`."),
    "where": Key(_WHERE, "A condition on the face's centre."),
    "displacement": Key(Datum("m", "vector"), "Holds every component."),
    **{f"displacement_{axis}": Key(Datum("m"), f"Holds the component along {axis}.") for axis in "xyz"},
    "normal_displacement": Key(Datum("m"), "Along the outward normal; 0 is a roller."),
    "tangential_displacement": Key(Datum("m", "vector"), "Its normal part is ignored."),
    "traction": Key(Datum("Pa", "vector"), "Of the total stress."),
    "normal_stress": Key(Datum("Pa"), "Of the total stress; negative pushes."),
    "plate_force": Key(
        Datum("N", varies=("t",), plane_unit="N/m"),
        "The whole force on a rigid, frictionless plate, along the outward normal.",
    ),
    "pressure": Key(Datum("Pa"), "The pore pressure.", excludes=("outflow", "leakage")),
    "outflow": Key(Datum("m/s"), "The Darcy flux along the outward normal.", excludes=("leakage",)),
    "leakage": Key(Inline(Table(_LEAKAGE)), "An outflow of `conductance * (p - pressure)`."),
}


_INITIAL = {
    "fluid_content": Key(
        Datum("", varies=("x",)), "φ⁰ = C₀ p + α div u.", 0.0, excludes=("state", "pressure", "stress")
    ),
    "state": Key(
        Choice("equilibrium", "steady"),
        "Start at rest, or in steady seepage, and report displacement from that state.",
    ),
    "pressure": Key(Datum("Pa", varies=("x",)), "With `state`; hydrostatic if absent."),
    "stress": Key(Datum("Pa", "tensor", ("x",)), "The total stress, with `state`; geostatic if absent."),
    "solve": Key(Boolean(), "Solve for the displacement and pressure at t = 0.", False),
}
_EXACT = {
    "displacement": Key(Datum("m", "vector"), "u.", required=True),
    "pressure": Key(Datum("Pa"), "p.", required=True),
}
_PROBE = {
    "name": Key(Name(), "Unique among the probes.", required=True),
    "at": Key(
        _POINT, "On a face, edge or vertex, the value is the mean over the cells there.", required=True
    ),
}
_LINE = {
    "name": Key(Name(), "Unique among the lines.", required=True),
    "start": Key(_POINT, "The first sample.", required=True),
    "end": Key(_POINT, "The last sample.", required=True),
    "points": Key(Integer(2, MAXIMUM_SAMPLES), "How many samples, evenly spaced.", 101),
}
_SOLVER = {
    "linear": Key(Choice("auto", "fieldsplit", "direct"), "The linear solver.", "auto"),
    "tolerance": Key(Number("", "positive", 1), "Relative, on the scaled residual.", 1e-8),
    "options": Key(PetscOptions(), "PETSc options. Those on the command line override them."),
    "reuse_jacobian": Key(
        Boolean(), "Keep a Jacobian while it serves. `false` is Newton's method proper.", True
    ),
}
_OUTPUT = {
    "directory": Key(FilePath(), "If absent, `results` in the current directory."),
    "every": Key(Integer(0), "Steps between field files; 0 writes none.", excludes=("times",)),
    "times": Key(_TIMES, "When to write fields. With neither this nor `every`: at the last time."),
    "format": Key(Choice("vtu", "vtkhdf"), "Of the field files.", "vtu"),
    "subdivisions": Key(Integer(0, 8), "Divides cells in field files, to show high-order fields.", 0),
    "checkpoint_every": Key(
        Integer(0),
        "Steps between checkpoints. If absent, one every ten minutes. "
        "There is one at the end too, unless this is 0.",
    ),
}

SCHEMA = {
    "mesh": Table(_MESH, "Give `file`, or `cells` to generate a box with a corner at the origin."),
    "discretization": Table(_DISCRETIZATION),
    "time": Table(_TIME, "Give one of `steps`, `step`, `times` and `tolerance`."),
    "material": Table(
        _MATERIAL,
        "A material fills the cells that are in `region` and meet `where`; on overlaps the later holds. "
        "Give two of the five moduli, or `stiffness`; and `mobility` or `permeability`.",
        repeats=True,
    ),
    "fluid": Table(_FLUID),
    "load": Table(_LOAD),
    "well": Table(_WELL, repeats=True),
    "boundary": Table(
        _BOUNDARY,
        "Applies to the faces that are in `on` and meet `where`. Other faces are traction-free and sealed. "
        'Any value but `conductance` may be `"exact"`, taking it from `[exact]`.',
        repeats=True,
    ),
    "initial": Table(_INITIAL),
    "exact": Table(
        _EXACT,
        "A solution to measure errors against. `load.force`, `load.source` and `initial.fluid_content` are "
        "derived from it, unless you give them. With no `[[boundary]]`, the whole boundary takes its "
        "displacement and outflow. Its traction and flux must be continuous between materials.",
    ),
    "probe": Table(_PROBE, repeats=True),
    "line": Table(
        _LINE,
        f"A case may have {MAXIMUM_LINES:,} lines, with {MAXIMUM_SAMPLES:,} samples in all.",
        repeats=True,
    ),
    "solver": Table(_SOLVER),
    "output": Table(_OUTPUT),
}
