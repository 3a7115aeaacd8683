"""`parporo.element_test`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from parporo.api.laws import material_without_mesh
from parporo.api.tables import Material, Number, Numbers
from parporo.api.values import taken
from parporo.arrays import Floats
from parporo.case import value_types
from parporo.case.laws import read_law
from parporo.case.notes import gathered_notes
from parporo.case.sections import Section
from parporo.case.varying_values import DataReader
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.sampling import non_negative

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parporo.materials.element_paths import Specimen

# A step takes about a millisecond or more, so this is minutes for each target.
MAXIMUM_ELEMENT_STEPS = 100_000


class ElementCurves(dict[str, Floats]):
    """An array for each column, in SI units, with a row for the start and for each step.

    notes: sentences on what was doubtful in the material.
    """

    def __init__(self, test: str, columns: dict[str, Floats], notes: list[str]) -> None:
        super().__init__(columns)
        self.test, self.notes = test, tuple(notes)

    def plot(self) -> Figure:
        """Stress and volume or pore pressure against the axial strain, and the stress path."""
        from parporo.plotting.element import draw_element_test

        return draw_element_test(self.test, self)


def element_test(
    material: Material | Callable[..., Any],
    test: str,
    strain: Number | Numbers,
    *,
    stress: Number | Numbers = 0.0,
    steps: int = 200,
    at: Numbers | None = None,
) -> ElementCurves:
    """Take one point of a material through a `drained`, `undrained`, `oedometer` or `uniaxial` test.

    The sample is 3D, with its axis along z. It starts from an effective `stress`, which is one value or the
    axial and the lateral one, and goes to each axial `strain` in turn, in `steps` steps. Compression is
    negative. `at` is where to take parameters that vary in space. The result is a dictionary of arrays,
    with a method `plot`. Not collective.

    >>> sand = Material(
    ...     law="mohr-coulomb", young_modulus="50 MPa", poisson_ratio=0.3, cohesion=0, friction_angle="30 deg"
    ... )
    >>> curves = element_test(sand, "drained", -0.02, stress="-100 kPa", steps=10)
    >>> round(curves["axial_stress"][-1])
    -300000
    """
    return run_element_test("material", material, test, strain, stress, steps, at)


def run_element_test(
    key: str, material: Any, test: Any, strain: Any, stress: Any, steps: Any, at: Any, dashes: str = ""
) -> ElementCurves:
    """Messages call the material `key`, and put `dashes` before the names of the other arguments."""
    from parporo.materials.element_paths import TESTS

    def numbers(name: str, value: Any, unit: str) -> tuple[float, ...]:
        kind = value_types.ListOf(value_types.Number(unit), "one value or a list", or_one=True)
        return kind.read(dashes + name, taken(value, name))

    test = value_types.Choice(*TESTS).read(f"{dashes}test", test)
    steps = value_types.Integer(1, MAXIMUM_ELEMENT_STEPS).read(f"{dashes}steps", steps)
    targets, stresses = numbers("strain", strain, ""), numbers("stress", stress, "Pa")
    point = None if at is None else numbers("at", at, "m")
    if max(map(abs, targets)) > 1:
        raise InputError(f'{dashes}strain: must lie between -1 and 1; write 2% as 0.02 or "2 %"')
    if len(stresses) > 2:
        raise InputError(f"{dashes}stress: expected one value, or the axial and the lateral one")
    if test == "uniaxial" and stresses[-1]:
        raise InputError(f"{dashes}stress: a uniaxial test has no lateral stress; a drained one has")
    if point and len(point) not in (2, 3):
        raise InputError(f"{dashes}at: expected 2 or 3 coordinates")
    section, data = material_without_mesh(key, material, 3)
    if test == "undrained" and "porous" in section and not section["porous"]:
        raise section.error("porous", "is false, so the material has no undrained test")
    with gathered_notes() as notes:
        specimen = _specimen(section, data, point, f"{dashes}at")
    initial = np.array([stresses[-1], stresses[-1], stresses[0], 0, 0, 0])
    try:
        specimen.first_history(initial)
    except InputError as error:
        raise InputError(f"{error}. Here {dashes}stress sets it, and compression is negative") from None
    return ElementCurves(test, specimen.curves(test, initial, targets, steps), notes)


def _specimen(section: Section, data: DataReader, point: tuple[float, ...] | None, key: str) -> Specimen:
    from parporo.materials.element_paths import Specimen
    from parporo.materials.tensors import from_matrices

    is_placed = point is not None

    def locate() -> Floats:
        if not is_placed:
            raise InputError(f"{key}: is needed, since {section.key} varies from place to place")
        return np.array([*(point or (0, 0)), 0.0][:3])[:, None, None]

    def coefficients(name: str) -> Floats:
        key, nodes = f"{section.key}.{name}", data.nodes(section, name)
        return Formula(key, nodes, (len(nodes),), [non_negative(key, nodes[0])]).sample(site)(0.0).ravel()

    site, law = Site(locate, np.zeros(1, dtype=int), {}), read_law(section, data)
    sampled, biot, [storage] = law.sample(site), coefficients("biot_coefficient"), coefficients("storage")
    is_placed = True  # Nothing varies, so any place will do for a message.
    tensor = biot.reshape(3, 3) if len(biot) > 1 else biot * np.eye(3)
    return Specimen(law, sampled, from_matrices(tensor, 6), storage)
