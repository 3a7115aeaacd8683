"""The tables of a case as types, for editors and mypy. A test holds their keys to `parporo.case.schema`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, Required, TypedDict

from numpy.typing import NDArray


class Quantity(Protocol):
    """One of Pint's."""

    @property
    def magnitude(self) -> Any: ...
    @property
    def units(self) -> Any: ...


FilePath = str | os.PathLike[str]
Number = float | str | Quantity
Numbers = Sequence[Number] | NDArray[Any]
Names = str | int | Sequence[str | int]
Value = Number | Callable[..., Any] | Mapping[str, Any] | Sequence[Any] | NDArray[Any]


class BurdenTable(TypedDict):
    surface: Number
    below: Number
    sides: Number


class MeshTable(TypedDict, total=False):
    file: FilePath
    scale: Number
    glue: bool
    boundary_files: FilePath | Sequence[FilePath]
    shape: Literal["cartesian", "simplex", "voronoi"]
    cells: Sequence[int]
    size: Numbers
    seed: int
    perturbation: float
    axisymmetric: bool
    burden: BurdenTable


class DiscretizationTable(TypedDict, total=False):
    degree: int
    stabilization: Number
    penalty: Number
    warped_faces: Literal["whole", "split"]


class TimeTable(TypedDict, total=False):
    end: Number
    steps: int
    step: Number
    times: Number | Numbers
    tolerance: float
    max_step: Number
    scheme: Literal["euler", "bdf2", "sdirk3"]
    steady: bool


class Bedding(TypedDict, total=False):
    dip: Required[Value]
    azimuth: Value


class Material(TypedDict, total=False):
    """A `[[material]]` table, as a dictionary. `law` may be a function from the strain to the stress.

    >>> Material(region="clay", young_modulus="10 MPa", poisson_ratio=0.2)
    {'region': 'clay', 'young_modulus': '10 MPa', 'poisson_ratio': 0.2}
    """

    region: Names
    where: Value
    active: Numbers
    law: (
        Literal["linear", "hencky-mises", "damage", "von-mises", "mohr-coulomb", "drucker-prager", "cam-clay"]
        | Callable[..., Any]
    )
    young_modulus: Value
    poisson_ratio: Value
    lame_lambda: Value
    shear_modulus: Value
    bulk_modulus: Value
    stiffness: Value
    damage: Value
    irreversible: bool
    yield_stress: Value
    hardening_modulus: Value
    cohesion: Value
    friction_angle: Value
    dilation_angle: Value
    tensile_strength: Value
    fit: Literal["plane-strain", "compression", "extension"]
    critical_slope: Value
    virgin_slope: Value
    swelling_slope: Value
    void_ratio: Value
    preconsolidation: Value
    overconsolidation_ratio: Value
    porous: bool
    biot_coefficient: Value
    storage: Value
    mobility: Value
    permeability: Value
    axes: Literal["xyz", "grid"] | Bedding
    net_to_gross: Value
    density: Value


class FluidTable(TypedDict, total=False):
    viscosity: Number
    density: Number


class LoadTable(TypedDict, total=False):
    force: Value
    source: Value
    gravity: Numbers


class WellTable(TypedDict, total=False):
    name: str
    at: Numbers
    path: Sequence[Numbers] | NDArray[Any]
    share: Literal["length", "permeability"]
    rate: Value
    radius: Number
    skin: Number
    pressure: Value
    active: Numbers


class FaultTable(TypedDict, total=False):
    name: Required[str]
    on: Names
    where: Value
    friction_coefficient: Value
    cohesion: Value
    slip: bool
    conductance: Value
    conductivity: Value
    pressure: Value


class Leakage(TypedDict, total=False):
    conductance: Required[Value]
    pressure: Value


class Boundary(TypedDict, total=False):
    """A `[[boundary]]` table, as a dictionary: conditions on the faces that are in `on` and meet `where`.

    >>> Boundary(on="ymax", normal_stress="-100 kPa", pressure=0)
    {'on': 'ymax', 'normal_stress': '-100 kPa', 'pressure': 0}
    """

    on: Names
    where: Value
    active: Numbers
    displacement: Value
    displacement_x: Value
    displacement_y: Value
    displacement_z: Value
    normal_displacement: Value
    tangential_displacement: Value
    traction: Value
    normal_stress: Value
    plate_force: Value
    pressure: Value
    outflow: Value
    leakage: Leakage
    inner: bool
    seepage: bool


class InitialTable(TypedDict, total=False):
    fluid_content: Value
    state: Literal["equilibrium", "steady"]
    pressure: Value
    stress: Value
    lateral_ratio: Value
    solve: bool


class ExactTable(TypedDict):
    displacement: Value
    pressure: Value


class ProbeTable(TypedDict):
    name: str
    at: Numbers


class LineTable(TypedDict, total=False):
    name: Required[str]
    start: Required[Numbers]
    end: Required[Numbers]
    points: int


class SolverTable(TypedDict, total=False):
    linear: Literal["auto", "fieldsplit", "direct"]
    tolerance: float
    options: str | Sequence[str] | Mapping[str, str | float]
    reuse_jacobian: bool


class RefineTable(TypedDict, total=False):
    tolerance: float
    max_unknowns: int


class OutputTable(TypedDict, total=False):
    directory: FilePath
    every: int
    times: Number | Numbers
    format: Literal["vtu", "vtkhdf"]
    subdivisions: int
    checkpoint_every: int
