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
from parporo.case.windows import TimeWindow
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

_BURDEN = {
    "surface": Key(Number("m"), "The elevation of the ground's surface.", required=True),
    "below": Key(Number("m", "non-negative"), "How far the rock reaches below the mesh.", required=True),
    "sides": Key(Number("m", "non-negative"), "How far it reaches beyond each side.", required=True),
}
_MESH = {
    "file": Key(FilePath(), "The mesh file, in any [format](mesh-formats.md).", excludes=_GENERATED),
    "scale": Key(Scale("m", "positive"), "The mesh file's unit of length.", 1.0, excludes=_GENERATED),
    "glue": Key(Boolean(), "Joins faces that touch; `false` keeps a slit.", True, excludes=_GENERATED),
    "boundary_files": Key(
        ListOf(FilePath(), "a list of paths", or_one=True),
        "Meshes of parts of the boundary, as OpenGeoSys keeps them. Each becomes a named boundary.",
        excludes=_GENERATED,
    ),
    "shape": Key(Choice("cartesian", "simplex", "voronoi"), "The kind of cell to generate.", "cartesian"),
    "cells": Key(
        ListOf(Integer(1), "2 or 3 whole numbers"),
        f"Divisions along each axis. A rank may get at most {MAXIMUM_CELLS_PER_RANK:,} cells.",
    ),
    "size": Key(ListOf(Number("m", "positive"), "2 or 3 lengths"), "The mesh's extent; 1 if absent."),
    "seed": Key(Integer(0), "Another seed gives other random Voronoi cells or another perturbation.", 0),
    "perturbation": Key(
        Number("", "non-negative", 0.5), "Moves inner vertices at random, by up to this part of a cell.", 0.0
    ),
    "axisymmetric": Key(
        Boolean(), "Makes a 2D mesh [a body of revolution](axisymmetry.md) about the y axis.", False
    ),
    "burden": Key(Inline(Table(_BURDEN)), "[Surrounds the mesh with rock](burden.md), up to the surface."),
}
_DISCRETIZATION = {
    "degree": Key(Integer(1, MAXIMUM_DEGREE), "The degree k of the polynomials in each cell.", 1),
    "stabilization": Key(Number("Pa", "positive"), "The paper's weight γ; if absent, set face by face."),
    "penalty": Key(Number("", "positive"), "The paper's weight ς; if absent, set face by face."),
    "warped_faces": Key(
        Choice("whole", "split"),
        "Whether [a face that is not flat](meshes.md#warped-faces) has one set of displacement unknowns, "
        "or one for each of its triangles, which costs more. Setting `stabilization` implies `split`.",
        "whole",
    ),
}
_TIME = {
    "end": Key(Number("s", "positive"), "When the run ends. Needed unless `times` is given."),
    "steps": Key(Integer(1, MAXIMUM_STEPS), "How many equal steps.", excludes=("step", "times", "tolerance")),
    "step": Key(Number("s", "positive"), "Step length; the first, if adaptive.", excludes=("times",)),
    "times": Key(_TIMES, "The times at which steps end, up to `end`.", excludes=("tolerance",)),
    "tolerance": Key(Number("", "positive", 1), "Makes steps adaptive, with this relative error in each."),
    "max_step": Key(Number("s", "positive"), "The longest step allowed. A longer one is divided."),
    "scheme": Key(Choice("euler", "bdf2", "sdirk3"), "The time scheme, of order 1, 2 or 3.", "euler"),
    "steady": Key(
        Boolean(), "Solves for the drained, steady state under the data at t = 0. It stands alone.", False
    ),
}
_BEDDING = {
    "dip": Key(Datum("rad", varies=("x",)), "The beds' angle below the horizontal.", required=True),
    "azimuth": Key(Datum("rad", varies=("x",)), "The direction of the dip, clockwise from y. In 3D only."),
}
_PLASTIC = ("von-mises", "mohr-coulomb", "drucker-prager", "cam-clay")
_STRENGTH, _ANGLE, _RATIO = (Datum(unit, varies=("x",)) for unit in ("Pa", "rad", ""))
_FLOWING = ("x", "pressure", "trace", "mean_effective_stress")
_MATERIAL = {
    "region": Key(_NAMES, "The named groups of cells to fill."),
    "where": Key(_WHERE, "Fills only cells whose centres meet this condition, such as `y < 8`."),
    "active": Key(TimeWindow(), "When its cells are [placed and dug out](stages.md)."),
    "law": Key(
        Choice("linear", "hencky-mises", "damage", *_PLASTIC, or_function=True),
        "The stress-strain law. The last four [yield](plasticity.md).",
        "linear",
    ),
    "young_modulus": Key(_MODULUS, "The drained Young's modulus E."),
    "poisson_ratio": Key(Datum("", varies=("x", "strain")), "The drained Poisson's ratio ν."),
    "lame_lambda": Key(_MODULUS, "Lamé's first parameter λ, drained."),
    "shear_modulus": Key(_MODULUS, "The shear modulus μ."),
    "bulk_modulus": Key(_MODULUS, "The drained bulk modulus K = λ + 2μ/3, in 2D too."),
    "stiffness": Key(
        Datum("Pa", "stiffness", ("x",)),
        "An anisotropic stiffness: Voigt's matrix on (xx, yy, zz, yz, xz, xy), with engineering shears. "
        "In 2D it may be 3 by 3 on (xx, yy, xy), which leaves the stress along z unknown.",
        excludes=MODULI,
    ),
    "damage": Key(Datum("", varies=("x", "strain")), "The lost part D of the stiffness.", DEFAULT_DAMAGE),
    "irreversible": Key(Boolean(), "Keeps the largest `damage` reached, so that it does not heal.", False),
    "yield_stress": Key(_STRENGTH, "Von Mises' yield stress σy, in a uniaxial test."),
    "hardening_modulus": Key(_STRENGTH, "What σy gains for a unit of equivalent plastic strain.", 0.0),
    "cohesion": Key(_STRENGTH, "The effective cohesion c of Mohr-Coulomb and Drucker-Prager."),
    "friction_angle": Key(_ANGLE, 'Their effective friction angle φ, such as `"30 deg"`.'),
    "dilation_angle": Key(_ANGLE, "Their dilation angle ψ, from 0 to φ; φ if absent."),
    "tensile_strength": Key(
        _STRENGTH, "Bounds Mohr-Coulomb's largest effective stress, or Drucker-Prager's mean one."
    ),
    "fit": Key(
        Choice("plane-strain", "compression", "extension"),
        "Where Drucker-Prager's cone matches Mohr-Coulomb.",
        "plane-strain",
    ),
    "critical_slope": Key(_RATIO, "Cam-Clay's M, the ratio q/P at the critical state."),
    "virgin_slope": Key(_RATIO, "Cam-Clay's λ, the fall of the void ratio with ln P on first loading."),
    "swelling_slope": Key(_RATIO, "Cam-Clay's κ, the same on unloading. It is below λ."),
    "void_ratio": Key(_RATIO, "Cam-Clay's initial void ratio e₀."),
    "preconsolidation": Key(
        _STRENGTH, "Cam-Clay's initial Pc, which is positive.", excludes=("overconsolidation_ratio",)
    ),
    "overconsolidation_ratio": Key(_RATIO, "Sets Pc to this times the least that holds the initial stress."),
    "porous": Key(Boolean(), "`false` makes [a solid with no fluid](physics.md#walls-and-tight-rock).", True),
    "biot_coefficient": Key(
        Datum("", "whole tensor", ("x",)),
        "Biot's coefficient α, which is 0 or more, or [a tensor](physics.md#a-biot-tensor).",
        1.0,
    ),
    "storage": Key(Datum("1/Pa", varies=("x",)), "The storage C₀, the inverse of Biot's modulus.", 0.0),
    "mobility": Key(
        Datum("m^2/(Pa*s)", "tensor", _FLOWING), "Permeability over viscosity, κ.", excludes=("permeability",)
    ),
    "permeability": Key(
        Datum("m^2", "tensor", _FLOWING), "The intrinsic permeability. Needs `fluid.viscosity`."
    ),
    "axes": Key(
        Inline(Table(_BEDDING), Choice("xyz", "grid")),
        "The [directions](physics.md#axes-and-net-to-gross) in which the material's tensors are given. If "
        "absent, `grid` (each cell's I, J and K) for an Eclipse grid's own permeability, and else `xyz`.",
    ),
    "net_to_gross": Key(
        Datum("", varies=("x",)),
        "Multiplies the permeability or mobility along the first two axes. If absent, `NTG` for an Eclipse "
        "grid's own permeability, and else 1.",
    ),
    "density": Key(Datum("kg/m^3", varies=("x",)), "The saturated rock's density, for gravity."),
}
_FLUID = {
    "viscosity": Key(Number("Pa*s", "positive"), "The dynamic viscosity. Needed with `permeability`."),
    "density": Key(
        Number("kg/m^3", "non-negative"), "The fluid's density. Needed with gravity, if any rock is porous."
    ),
}
_LOAD = {
    "force": Key(Datum("N/m^3", "vector"), "A force on each unit of volume, besides the weight."),
    "source": Key(Datum("1/s"), "The volume of fluid added to a unit volume in unit time."),
    "gravity": Key(ListOf(Number("m/s^2"), "a vector"), "Gravity, such as `[0, 0, -9.81]`. None if absent."),
}
_WELL = {
    "name": Key(Name(), "Its name in the results; `well.0`, `well.1` and so on if absent."),
    "at": Key(_POINT, "The position of a well that is a point.", excludes=("path",)),
    "path": Key(ListOf(_POINT, "a list of points"), "The points of a well that is a line, in order."),
    "share": Key(
        Choice("length", "permeability"),
        "How the well's cells share its rate: by length, or by length times the mobility across the well.",
        "length",
    ),
    "rate": Key(
        Datum("m^3/s", varies=("t",), plane_unit="m^2/s"),
        "Positive injects; negative produces. Needed unless `pressure` is given.",
    ),
    "radius": Key(Number("m", "positive"), "That of the bore, which gives the well [a pressure](wells.md)."),
    "skin": Key(Number(""), "The skin factor: positive for damage, negative for stimulation.", 0.0),
    "pressure": Key(
        Datum("Pa", varies=("t",)), "In the bore, at its first point. With `rate`, it is the limit of that."
    ),
    "active": Key(TimeWindow(), "When it [starts and stops](stages.md)."),
}
_FAULT = {
    "name": Key(
        Name(), "A unique name in the results. With a `*`, each group in `on` is a fault.", required=True
    ),
    "on": Key(_NAMES, "The named groups of inner faces, such as a deck's FAULTS. `*` matches any letters."),
    "where": Key(_WHERE, "Takes only inner faces whose centres meet this condition."),
    "friction_coefficient": Key(_RATIO, "Coulomb's f. Without it the fault is glued."),
    "cohesion": Key(_STRENGTH, "The shear that the closed fault carries with no contact stress.", 0.0),
    "slip": Key(Boolean(), "`false` keeps it glued, and only reports how near it is to slipping.", True),
    "conductance": Key(
        Datum("m/(Pa*s)", varies=("x",)),
        "The flux across it per unit of pressure. 0 seals; absent is no barrier.",
    ),
    "conductivity": Key(
        Datum("m^3/(Pa*s)", varies=("x",)),
        "The flow along it per unit of pressure gradient.",
        excludes=("pressure",),
    ),
    "pressure": Key(Datum("Pa"), "Holds the pressure of the fault's fluid."),
}
_LEAKAGE = {
    "conductance": Key(Datum("m/(Pa*s)", varies=("x",)), "Outflow per unit of pressure.", required=True),
    "pressure": Key(Datum("Pa"), "The pressure beyond the leaking layer.", 0.0),
}

_BOUNDARY = {
    "on": Key(_NAMES, "The named groups of faces: the mesh file's, `all`, or `xmin` … `zmax`."),
    "where": Key(_WHERE, "Takes only faces whose centres meet this condition, such as `x < 5`."),
    "active": Key(TimeWindow(), "When these conditions [start and stop](stages.md)."),
    "displacement": Key(Datum("m", "vector"), "Holds the whole displacement at this value."),
    **{f"displacement_{axis}": Key(Datum("m"), f"Holds the displacement along {axis}.") for axis in "xyz"},
    "normal_displacement": Key(Datum("m"), "Holds the outward displacement; 0 is a roller."),
    "tangential_displacement": Key(Datum("m", "vector"), "Holds the part that lies in the face."),
    "traction": Key(Datum("Pa", "vector"), "The force on a unit area, as a total stress."),
    "normal_stress": Key(Datum("Pa"), "The total stress normal to the face; negative pushes."),
    "plate_force": Key(
        Datum("N", varies=("t",), plane_unit="N/m"), "The force on a rigid plate; negative pushes."
    ),
    "pressure": Key(Datum("Pa"), "Holds the pore pressure.", excludes=("outflow", "leakage")),
    "outflow": Key(Datum("m/s"), "The Darcy flux out through the face.", excludes=("leakage",)),
    "leakage": Key(Inline(Table(_LEAKAGE)), "An outflow of `conductance * (p - pressure)`."),
    "inner": Key(
        Boolean(), "Lets `where` select inner faces, where `pressure` and `leakage` are drains.", False
    ),
    "seepage": Key(
        Boolean(), "Fluid may [leave at zero pressure](flow.md#seepage-faces), and may not enter.", False
    ),
}


_INITIAL = {
    "fluid_content": Key(
        Datum("", varies=("x",)),
        "The fluid content C₀p + α div u; 0 is an unloaded body.",
        0.0,
        excludes=("state", "pressure", "stress", "lateral_ratio"),
    ),
    "state": Key(
        Choice("equilibrium", "steady"),
        "Starts with the loads at t = 0 already carried, and the fluid at rest or in steady seepage.",
    ),
    "pressure": Key(Datum("Pa", varies=("x",)), "The equilibrium's pore pressure; hydrostatic if absent."),
    "stress": Key(
        Datum("Pa", "whole tensor", ("x",)),
        "The total stress of `state`; geostatic if absent. In 2D it may have the entries of 3D, to give zz.",
    ),
    "lateral_ratio": Key(
        Datum("", varies=("x",)),
        "K₀, the horizontal effective stress over the vertical one, which is that of the loads at t = 0.",
        excludes=("stress",),
    ),
    "solve": Key(Boolean(), "Computes and writes the undrained response at t = 0.", False),
}
_EXACT = {
    "displacement": Key(Datum("m", "vector"), "The exact displacement.", required=True),
    "pressure": Key(Datum("Pa"), "The exact pore pressure.", required=True),
}
_PROBE = {
    "name": Key(Name(), "The probe's name in the results. It must be unique.", required=True),
    "at": Key(_POINT, "The position. Where cells meet, it takes their mean.", required=True),
}
_LINE = {
    "name": Key(Name(), "The name of the line and its file. It must be unique.", required=True),
    "start": Key(_POINT, "The position of the first sample.", required=True),
    "end": Key(_POINT, "The position of the last sample.", required=True),
    "points": Key(Integer(2, MAXIMUM_SAMPLES), "How many samples, evenly spaced.", 101),
}
_SOLVER = {
    "linear": Key(
        Choice("auto", "fieldsplit", "direct"), "The linear solver; `fieldsplit` iterates.", "auto"
    ),
    "tolerance": Key(Number("", "positive", 1), "The relative imbalance at which a step is solved.", 1e-8),
    "options": Key(PetscOptions(), "PETSc options. Those on the command line override them."),
    "reuse_jacobian": Key(Boolean(), "Keeps Newton's matrix for as long as it works.", True),
}
_OUTPUT = {
    "directory": Key(FilePath(), "Where results go; if absent, `results` in the current directory."),
    "every": Key(Integer(0), "Steps between field files; 0 writes none.", excludes=("times",)),
    "times": Key(_TIMES, "When to write fields. With neither this nor `every`: at the last time."),
    "format": Key(Choice("vtu", "vtkhdf"), "The format of the field files, for ParaView.", "vtu"),
    "subdivisions": Key(Integer(0, 8), "Divides cells in field files, to show more detail.", 0),
    "checkpoint_every": Key(
        Integer(0),
        "Steps between checkpoints. If absent, one is written every ten minutes. 0 omits even the last.",
    ),
}
_REFINE = {
    "tolerance": Key(Number("", "positive", 1), "The relative error to reach, in the energy norm."),
    "max_unknowns": Key(Integer(1), "No refined mesh has more. If absent, 2,000,000."),
}

SCHEMA = {
    "mesh": Table(_MESH, "Give `file` to read [a mesh](meshes.md), or `cells` to generate a box."),
    "discretization": Table(_DISCRETIZATION, "Most cases set only `degree`. See [the method](method.md)."),
    "time": Table(
        _TIME, "Give one of `steps`, `step`, `times`, `tolerance` and `steady`. See [time](time.md)."
    ),
    "material": Table(
        _MATERIAL,
        "Each material fills the cells that are in `region` and meet `where`, replacing earlier ones. "
        "Give two of the five elastic constants or `stiffness`, and if porous, `mobility` or `permeability`.",
        repeats=True,
    ),
    "fluid": Table(_FLUID),
    "load": Table(_LOAD),
    "well": Table(_WELL, "A source of fluid. Give `at` or `path`.", repeats=True),
    "boundary": Table(
        _BOUNDARY,
        "Conditions on the faces that are in `on` and meet `where`. Other faces are free and sealed. "
        'Any value but `conductance` may be `"exact"`, taking it from `[exact]`.',
        repeats=True,
    ),
    "fault": Table(
        _FAULT, "Faces inside the mesh that may slip, seal or conduct. See [faults](faults.md).", repeats=True
    ),
    "initial": Table(_INITIAL, "The [state at t = 0](physics.md#choose-the-initial-state)."),
    "exact": Table(
        _EXACT,
        "A solution to measure errors against. `load.force`, `load.source` and `initial.fluid_content` are "
        "derived from it, unless you give them. With no `[[boundary]]`, the whole boundary takes its "
        "displacement and outflow. Its traction and flux must be continuous between materials.",
    ),
    "probe": Table(_PROBE, "A point at which results are recorded at every step.", repeats=True),
    "line": Table(
        _LINE,
        f"A profile of results. A case may have {MAXIMUM_LINES:,}, with {MAXIMUM_SAMPLES:,} samples in all.",
        repeats=True,
    ),
    "solver": Table(_SOLVER, "The defaults suit most cases. See [solvers](solvers.md)."),
    "refine": Table(
        _REFINE,
        "Splits cells where the error is, and solves again. With no keys, it only estimates the error. "
        "See [refinement](refinement.md).",
    ),
    "output": Table(_OUTPUT, "Field files hold the solution in every cell. See [results](output.md)."),
}
