"""The validated description of a run, in SI units. Each `key` says where the user gave the item."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from parporo.arrays import Booleans
from parporo.expressions.field import Field
from parporo.materials.law import Law

Point = tuple[float, ...]
SolidKind = Literal[
    "displacement",
    "displacement_x",
    "displacement_y",
    "displacement_z",
    "normal_displacement",
    "tangential_displacement",
    "traction",
    "normal_stress",
    "plate_force",
]
FluidKind = Literal["pressure", "outflow", "leakage", "seepage"]
# Refinement ends here unless the case says otherwise, before a desktop computer's memory does.
DEFAULT_UNKNOWNS = 2_000_000


@dataclass(frozen=True)
class Selection:
    """Cells or boundary faces in any named group (none named: all) whose centres have `where` non-zero."""

    key: str
    names: tuple[str, ...] = ()
    where: Field | None = None
    inner: bool = False  # whether a condition's `where` alone may select inner faces
    # On a refined mesh, by the local faces of the whole of it: the boundary faces that `where` may select,
    # and the inner faces that it has selected.
    allowed: Booleans | None = field(default=None, compare=False, kw_only=True)
    pieces: Booleans | None = field(default=None, compare=False, kw_only=True)


@dataclass(frozen=True)
class PorousMaterial:
    """`mobility` is (dimension, dimension) in m²/(Pa s); `density` is the saturated bulk's, in kg/m³.

    `biot_coefficient` is a scalar, or (3, 3) in 2D too. Where selections overlap, the later material holds.
    """

    cells: Selection
    law: Law
    biot_coefficient: Field
    storage: Field
    mobility: Field
    density: Field | None = None


@dataclass(frozen=True)
class Condition:
    """One boundary datum.

    `value` is a vector for `displacement`, `traction` and `tangential_displacement` (whose normal
    part is ignored), else a scalar. With `leakage` it is the outside pressure, and the outflow is
    `conductance * (p - value)`, the conductance being constant in time. With `per_area`,
    a `plate_force` is given as a normal stress, whose integral over the plate is the force.
    """

    faces: Selection
    kind: SolidKind | FluidKind
    value: Field
    conductance: Field | None = None
    per_area: bool = False


@dataclass(frozen=True)
class Well:
    """A point, or a polyline with the rate spread by `share`. `rate` is in m³/s (m²/s in 2D).

    With a `radius` it is a bore. `pressure` is then its limit if it is `rated`, and else holds it.
    """

    key: str
    path: tuple[Point, ...]
    rate: Field
    share: Literal["length", "permeability"] = "length"
    name: str | None = None
    radius: float | None = None
    skin: float = 0.0
    pressure: Field | None = None
    rated: bool = True

    @property
    def label(self) -> str:
        """Its name in the results."""
        return self.name or self.key


@dataclass(frozen=True)
class Fault:
    """Inner faces. Without `friction` it is glued; with it, it still is unless it `slips`.

    conductance: across it, in m/(Pa s); None is no barrier. conductivity: along it, in m³/(Pa s).
    pressure: that of its fluid, if it is held.
    """

    name: str
    faces: Selection
    friction: Field | None
    cohesion: Field
    slips: bool
    conductance: Field | None = None
    conductivity: Field | None = None
    pressure: Field | None = None


@dataclass(frozen=True)
class Initial:
    """A fluid content, or equilibrium with an optional pressure and total stress.

    stress: (dimension, dimension), or (3, 3). lateral_ratio: of horizontal to vertical effective stress.
    """

    fluid_content: Field | None = None
    equilibrium: bool = False
    pressure: Field | None = None
    stress: Field | None = None
    solve: bool = False
    steady: bool = False
    lateral_ratio: Field | None = None


@dataclass(frozen=True)
class Exact:
    """A solution to measure errors against. Its loads and boundary data are already in the problem."""

    displacement: Field
    pressure: Field


@dataclass(frozen=True)
class Probe:
    key: str
    name: str
    at: Point


@dataclass(frozen=True)
class Line:
    key: str
    name: str
    start: Point
    end: Point
    points: int


@dataclass(frozen=True)
class Discretization:
    """A number for `stabilization` or `penalty` gives the paper's form; None chooses per face.

    warped_faces: "whole" or "split". The paper's stabilisation is for planar faces, so it implies "split".
    """

    degree: int = 1
    stabilization: float | None = None
    penalty: float | None = None
    warped_faces: str = "whole"


@dataclass(frozen=True)
class Time:
    """Exactly one of `steps`, `step`, `times` and `tolerance`; beside `tolerance`, `step` is the first.

    steady: the run is one step, of a nominal second, to the steady state.
    """

    end: float
    scheme: Literal["euler", "bdf2", "sdirk3"] = "euler"
    steps: int | None = None
    step: float | None = None
    times: tuple[float, ...] | None = None
    tolerance: float | None = None
    max_step: float | None = None
    steady: bool = False
    landings: tuple[float, ...] = ()  # where windows open or close: steps land there, and schemes restart


@dataclass(frozen=True)
class Solver:
    """`options` is a PETSc options string; the command line overrides it."""

    linear: Literal["auto", "fieldsplit", "direct"] = "auto"
    tolerance: float = 1e-8
    options: str = ""
    reuse_jacobian: bool = True


@dataclass(frozen=True)
class Output:
    """`every` None writes fields at `times`, or without those at the last time alone."""

    directory: Path = Path("results")
    every: int | None = None
    times: tuple[float, ...] = ()
    format: Literal["vtu", "vtkhdf"] = "vtu"
    subdivisions: int = 0
    checkpoint_every: int | None = None


@dataclass(frozen=True)
class Refine:
    """`tolerance` is on the relative error in the energy norm. With neither, the error is only estimated."""

    tolerance: float | None = None
    max_unknowns: int | None = None

    @property
    def splits(self) -> bool:
        return bool(self.tolerance or self.max_unknowns)

    @property
    def most_unknowns(self) -> int:
        return self.max_unknowns or DEFAULT_UNKNOWNS


@dataclass(frozen=True)
class Problem:
    dimension: int
    materials: tuple[PorousMaterial, ...]
    time: Time
    conditions: tuple[Condition, ...] = ()
    force: Field | None = None
    source: Field | None = None
    gravity: Point | None = None
    fluid_density: float = 0.0
    wells: tuple[Well, ...] = ()
    initial: Initial = field(default_factory=Initial)
    exact: Exact | None = None
    probes: tuple[Probe, ...] = ()
    lines: tuple[Line, ...] = ()
    discretization: Discretization = field(default_factory=Discretization)
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)
    weakening: float = 1.0  # what divides the strength of every law, for a factor of safety below one
    notes: tuple[str, ...] = ()  # on how the case's units and tables were read
    axisymmetric: bool = False
    faults: tuple[Fault, ...] = ()
    windows: dict[str, tuple[float, float]] = field(default_factory=dict)  # `active`, by its table's key
    refine: Refine | None = None
