"""From a case's settings to its problem and mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from mpi4py import MPI

from parporo.activity import activity
from parporo.arrays import Integers
from parporo.case.conditions import read_conditions
from parporo.case.faults import read_faults
from parporo.case.islands import hold_islands
from parporo.case.materials import non_negative_field, read_material
from parporo.case.meshing import MeshSource
from parporo.case.notes import gathered_notes, note
from parporo.case.schema import MAXIMUM_LINES, MAXIMUM_SAMPLES, MAXIMUM_STEPS
from parporo.case.sections import Section, Sections
from parporo.case.varying_values import DataReader, rows_of
from parporo.case.wells import read_wells
from parporo.case.windows import with_windows
from parporo.errors import InputError
from parporo.expressions.formula import Formula
from parporo.expressions.graph import ZERO
from parporo.expressions.sampling import symmetric
from parporo.materials.formula_laws import FormulaLaw
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.mesh import FaceMesh
from parporo.problem import problem
from parporo.problem.manufactured import Manufactured


@dataclass(frozen=True)
class BuiltCase:
    """`settings` are those it was built from; `to_toml` writes them.

    cell_labels: on rank 0, the number that the mesh's file gives each cell, by the cell's id.
    """

    problem: problem.Problem
    mesh: DistributedMesh
    settings: Mapping[str, Any]
    cell_labels: Integers | None = None


def build_case(
    comm: MPI.Intracomm,
    settings: Mapping[str, Any],
    mesh: FaceMesh | DistributedMesh | MeshSource | None = None,
) -> BuiltCase:
    """Collective, with the same `settings` on every rank, so that every rank raises the same `InputError`.

    `settings` mirror a case file, and may also hold Python functions and NumPy arrays. A `mesh` replaces
    their `[mesh]` table; one that is not yet distributed is taken from rank 0.
    """
    with gathered_notes() as notes:
        case = _build(comm, settings, mesh)
    return replace(case, problem=replace(case.problem, notes=tuple(notes)))


def _build(
    comm: MPI.Intracomm, settings: Mapping[str, Any], mesh: FaceMesh | DistributedMesh | MeshSource | None
) -> BuiltCase:
    sections = Sections(settings)
    time, output = read_time(sections["time"]), _output(sections["output"])
    discretization = _discretization(sections["discretization"])
    if not sections.all("material"):
        raise InputError("material: the case needs at least one [[material]]")
    _limit_lines(sections.all("line"))
    source = mesh if isinstance(mesh, MeshSource) else MeshSource(comm, sections["mesh"], mesh)
    data = DataReader(source, symbolic=bool(sections.all("exact")))
    load, fluid = sections["load"], sections["fluid"]
    materials = tuple(read_material(section, fluid, data) for section in sections.all("material"))
    if data.dimension == 2 and any(name in sections["initial"] for name in ("stress", "lateral_ratio")):
        for section, material in zip(sections.all("material"), materials, strict=True):
            if callable(section["law"]) and material.law.variables and not material.law.prestressed:
                sentence = "It does not see the initial σ_zz. Give the function an argument initial_stress."
                note(f"{section.key}.law", sentence)
    gravity, fluid_density = _gravity(sections, data), fluid["density"] or 0.0
    exact = derived = None
    for section in sections.all("exact"):
        for material in materials:
            if not isinstance(material.law, FormulaLaw):
                raise InputError(
                    f"exact: no loads can be derived for {material.cells.key}, whose law has a history"
                )
        displacement, pressure = data.field(section, "displacement"), data.field(section, "pressure")
        exact = problem.Exact(displacement, pressure)
        derived = Manufactured(displacement, pressure, materials, gravity, fluid_density, data.axisymmetric)
    described = problem.Problem(
        dimension=data.dimension,
        materials=materials,
        time=time,
        conditions=tuple(read_conditions(sections.all("boundary"), data, derived)),
        force=data.optional(load, "force") or (derived.force() if derived else None),
        source=data.optional(load, "source") or (derived.source() if derived else None),
        gravity=gravity,
        fluid_density=fluid_density,
        wells=read_wells(sections.all("well"), data),
        faults=tuple(read_faults(_uniquely_named(sections.all("fault")), data)),
        initial=_initial(sections["initial"], data, derived),
        exact=exact,
        probes=tuple(
            problem.Probe(section.key, section["name"], data.point(section, "at"))
            for section in _uniquely_named(sections.all("probe"))
        ),
        lines=tuple(_line(section, data) for section in _uniquely_named(sections.all("line"))),
        discretization=discretization,
        solver=problem.Solver(**_given(sections["solver"])),
        output=output,
        axisymmetric=data.axisymmetric,
        refine=problem.Refine(**_given(sections["refine"])) if sections.all("refine") else None,
    )
    mesh = source.mesh
    with activity("Looking for loose cells"):
        mesh, holding = hold_islands(mesh, described.conditions)
    described = replace(described, conditions=(*described.conditions, *holding))
    return BuiltCase(with_windows(described, sections), mesh, settings, source.cell_labels)


def _given(section: Section, **changes: Any) -> dict[str, Any]:
    return {name: section[name] for name in section.table.keys if section[name] is not None} | changes


def _discretization(section: Section) -> problem.Discretization:
    if "stabilization" not in section:
        return problem.Discretization(**_given(section))
    if "warped_faces" in section and section["warped_faces"] == "whole":
        raise section.error(
            "warped_faces",
            '"whole" cannot be given beside discretization.stabilization, which is for planar faces; '
            "leave out one of the two",
        )
    return problem.Discretization(**_given(section, warped_faces="split"))


def _rising(section: Section) -> tuple[float, ...]:
    times: tuple[float, ...] = section["times"] or ()
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise section.error("times", f"must rise, but {later:g} s follows {earlier:g} s")
    return times


def read_time(section: Section) -> problem.Time:
    if section["steady"]:
        if others := [name for name in section.table.keys if name in section and name != "steady"]:
            raise section.error(others[0], "cannot be given beside time.steady, which takes no steps in time")
        return problem.Time(end=1.0, steps=1, steady=True)
    if not any(name in section for name in ("steps", "step", "times", "tolerance")):
        raise InputError("time: needs one of time.steps, time.step, time.times and time.tolerance")
    times = _rising(section)
    end = section["end"] or (times[-1] if times else 0.0)
    if not end:
        raise section.error("end", "is missing")
    for name in ("max_step",) if "tolerance" in section else ("step", "max_step"):
        if name in section and (steps := end / section[name]) > MAXIMUM_STEPS:
            raise section.error(name, f"gives {steps:.3g} steps; the limit is {MAXIMUM_STEPS:,}")
    # Units can round a listed time and an equal end differently.
    kept = (*(time for time in times if 0 < time < end * (1 - 1e-12)), end) if times else None
    return problem.Time(**_given(section, end=end, times=kept))


def _output(section: Section) -> problem.Output:
    return problem.Output(**_given(section, times=_rising(section)))


def _gravity(sections: Sections, data: DataReader) -> problem.Point | None:
    if "gravity" not in sections["load"]:
        return None
    gravity = data.point(sections["load"], "gravity")
    if data.axisymmetric and gravity[0]:
        raise sections["load"].error("gravity", "must be along the axis y, since mesh.axisymmetric is set")
    wet = any(section["porous"] for section in sections.all("material"))
    for section in sections.all("material") + [sections["fluid"]] * wet:
        if any(gravity) and "density" not in section:
            raise section.error("density", "is missing, and load.gravity needs it; 0 leaves out this weight")
    return gravity


def _initial(section: Section, data: DataReader, derived: Manufactured | None) -> problem.Initial:
    if "state" not in section:
        for name in ("pressure", "stress", "lateral_ratio"):
            if name in section:
                raise section.error(name, 'needs initial.state = "equilibrium"')
        content = data.optional(section, "fluid_content") or (derived.fluid_content() if derived else None)
        return problem.Initial(fluid_content=content, solve=section["solve"])
    if derived:
        raise section.error("state", "cannot be given beside [exact], which sets the initial state")
    stress = None
    if "stress" in section:
        key, nodes = "initial.stress", data.nodes(section, "stress")
        rows = rows_of(nodes)
        if len(rows) > data.dimension and not all(
            entry is ZERO for entry in (*rows[2][:2], rows[0][2], rows[1][2])
        ):
            raise section.error("stress", "the mesh is 2D, so its xz and yz entries must be 0")
        stress = Formula(key, nodes, (len(rows),) * 2, [symmetric(key, rows)])
    ratio = non_negative_field(section, "lateral_ratio", data) if "lateral_ratio" in section else None
    pressure, steady = data.optional(section, "pressure"), section["state"] == "steady"
    if steady and pressure:
        raise section.error("pressure", 'cannot be given beside initial.state = "steady", which finds it')
    return problem.Initial(None, True, pressure, stress, section["solve"], steady, ratio)


def _limit_lines(lines: Sequence[Section]) -> None:
    if len(lines) > MAXIMUM_LINES:
        raise InputError(f"line: the case has {len(lines):,} lines, and the limit is {MAXIMUM_LINES:,}")
    if (samples := sum(line["points"] for line in lines)) > MAXIMUM_SAMPLES:
        raise InputError(
            f"line.points: the lines have {samples:,} samples in all, and the limit is {MAXIMUM_SAMPLES:,}"
        )


def _line(section: Section, data: DataReader) -> problem.Line:
    start, end = data.point(section, "start"), data.point(section, "end")
    if start == end:
        raise section.error("end", "must differ from the start")
    return problem.Line(section.key, section["name"], start, end, section["points"])


def _uniquely_named(sections: Sequence[Section]) -> Sequence[Section]:
    first: dict[str, Section] = {}
    for section in sections:
        if (other := first.setdefault(section["name"], section)) is not section:
            raise section.error("name", f"{section['name']!r} is already the name of {other.key}")
    return sections
