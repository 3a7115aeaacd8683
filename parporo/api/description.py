"""The text of `Mesh.check` and `Simulation.check`. Everything is collective."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parporo.arrays import Integers
from parporo.case.varying_values import ADDED_ARRAY
from parporo.expressions.field import Site
from parporo.geometry.basis import mode_count
from parporo.linalg.choices import choose_method
from parporo.materials.assumptions import LawReport, check_law
from parporo.mesh.distributed import DistributedMesh
from parporo.mesh.quality import worst_cells
from parporo.mesh.rings import whole_measures
from parporo.mesh.statistics import mesh_totals
from parporo.parallel.collective import collective
from parporo.problem.problem import Fault, PorousMaterial, Refine
from parporo.results.wells import describe_wells
from parporo.simulation import Analysis
from parporo.spaces.faces import Faces
from parporo.spaces.inner_faces import place_faults
from parporo.spelling import counted, describe_point
from parporo.terms.totals import describe_totals

WORST_CELLS = 5
LAW_SAMPLE_CELLS = 4
# Fitted to the peak memory of runs on several kinds of mesh; good to a factor of two.
BYTES_PER_RANK = 110e6
BYTES_PER_CELL_UNKNOWN = {"fieldsplit": 600, "direct": 0}
BYTES_PER_CELL_ENTRY = {"fieldsplit": 6, "direct": 95}


def describe_mesh(mesh: DistributedMesh, labels: Integers | None, ring: bool = False) -> str:
    notes = mesh.local.notes
    repairs = ["repairs:" if notes else "repairs: none", *(f"  {note}" for note in notes)]
    lines = [*_mesh(mesh, ring), *_groups(mesh, ring), *repairs, *_worst_cells(mesh, labels)]
    return str(mesh.comm.bcast("\n".join(lines)))


def describe_simulation(simulation: Analysis) -> str:
    problem, mesh, space = simulation.problem, simulation.phase.mesh, simulation.system.space
    time, method = problem.time, choose_method(simulation.system, simulation.options)
    first_step = time.times[0] if time.times else time.step or time.end / (time.steps or 1000)
    simulation.solver.jacobian.sealed(True).check_step(0.0, min(first_step, time.end, *time.landings))
    # A later phase may have all the cells.
    faces = space.faces if mesh is simulation.mesh else None
    gigabytes = memory_estimate(simulation.mesh, space.degree, method, faces) / 1e9
    lines = [
        *_materials(simulation.mesh, problem.materials, simulation.plan.cells, problem.axisymmetric),
        *_faults(simulation.mesh, problem.faults, problem.axisymmetric),
        *simulation.plan.describe(),
        *describe_totals(simulation.totals),
        *describe_wells(simulation.system),
        *filter(None, [space.joining_summary]),
        f"unknowns: {space.total:,} at degree {space.degree}, {space.condensed_total:,} once condensed",
        f"memory: roughly {gigabytes:.2g} GB in all, on {mesh.comm.size} rank(s) with the {method} solver",
        *_refinement(problem.refine),
        *(f"note: {note}" for note in simulation.notes),
    ]
    return str(mesh.comm.bcast("\n".join(lines)))


def _refinement(refine: Refine | None) -> Iterator[str]:
    if refine and refine.splits:
        goal = f"to an estimated error of {100 * refine.tolerance:g}%, " if refine.tolerance else ""
        yield f"refinement: {goal}up to {refine.most_unknowns:,} unknowns, from the mesh above"
    elif refine:
        yield "refinement: none; the error is estimated"


def memory_estimate(mesh: DistributedMesh, degree: int, method: str, faces: Faces | None = None) -> float:
    """Bytes over all ranks, from the sizes of the cells' matrices. Collective.

    `faces` are those that carry unknowns; by default the mesh's planar ones.
    """
    dimension, faces = mesh.dimension, faces or Faces(mesh, degree)
    unknowns = dimension * faces.modes * faces.topology.cell_sides.counts
    unknowns += (dimension + 1) * mode_count(dimension, degree)
    # In 3D a factorisation fills in by the cube root of the size.
    fill = (mesh.cells.total / 1000) ** (1 / 3) if (method, dimension) == ("direct", 3) else 1.0
    cells = unknowns * (BYTES_PER_CELL_UNKNOWN[method] + BYTES_PER_CELL_ENTRY[method] * fill * unknowns)
    return float(mesh.comm.allreduce(BYTES_PER_RANK + float(cells.sum())))


def _mesh(mesh: DistributedMesh, ring: bool) -> Iterator[str]:
    comm, totals, outer = mesh.comm, mesh_totals(mesh, ring), mesh.local.boundary_faces
    low, high = mesh.local.points.min(axis=0, initial=np.inf), mesh.local.points.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    yield (
        f"mesh: {mesh.dimension}D, {mesh.cells.total:,} cells, {mesh.faces.total:,} faces "
        f"({comm.allreduce(len(outer)):,} on the boundary), {mesh.points.total:,} points"
    )
    yield f"  from {describe_point(low)} to {describe_point(high)}"
    if ring:
        yield "  axisymmetric: measures are those of the whole ring, in m^3 and m^2"
    yield f"  measure {totals['measure']:.10g}"
    yield f"  boundary measure {totals['boundary_measure']:.10g}"
    if arrays := sorted(name for name in mesh.local.cell_data if not name.startswith(ADDED_ARRAY)):
        yield f"  cell arrays: {', '.join(arrays)}"


def _groups(mesh: DistributedMesh, ring: bool) -> Iterator[str]:
    local, (volumes, areas) = mesh.local, whole_measures(mesh, ring)
    rows = [(len(cells), volumes[cells].sum(), 0) for _, cells in sorted(local.regions.items())]
    for _, faces in sorted(local.boundaries.items()):
        owned = faces[faces < mesh.faces.owned]
        outer = np.intersect1d(owned, local.boundary_faces)
        rows.append((len(outer), areas[outer].sum(), len(owned) - len(outer)))
    totals = iter(mesh.comm.allreduce(np.array(rows, dtype=float)))
    kinds = ("regions", local.regions, "cells"), ("boundaries", local.boundaries, "faces")
    for title, names, item in kinds:
        yield f"{title}, beside `all`:" + ("" if names else " none")
        for name, (count, measure, inner) in zip(sorted(names), totals, strict=False):
            ignored = f" (and {inner:,.0f} inside, which can be faults or drains)" if inner else ""
            yield f"  {name}: {count:,.0f} {item}, measure {measure:.10g}{ignored}"


def _worst_cells(mesh: DistributedMesh, labels: Integers | None) -> Iterator[str]:
    mine = worst_cells(mesh.local, WORST_CELLS) if mesh.cells.owned else []
    parts = mesh.comm.gather([replace(item, cell=int(mesh.cells.ids[item.cell])) for item in mine]) or []
    yield "worst cells (a square or cube has quality 1):"
    ranked = sorted((item for part in parts for item in part), key=lambda item: item.quality)
    for item in ranked[:WORST_CELLS]:
        yield f"  {replace(item, label=item.cell if labels is None else labels[item.cell])}"


def _materials(
    mesh: DistributedMesh, materials: tuple[PorousMaterial, ...], members: list[Integers], ring: bool
) -> Iterator[str]:
    volumes = whole_measures(mesh, ring)[0]
    for number, (material, cells) in enumerate(zip(materials, members, strict=True)):
        kind = "linear" if material.law.linear else "nonlinear"
        count, measure = mesh.comm.allreduce(np.array([len(cells), volumes[cells].sum()]))
        yield f"{material.cells.key}: {count:,.0f} cells, {kind}, measure {measure:.10g}"
        report: LawReport | None = None
        with collective(mesh.comm):
            # The theory is of elasticity, and a law that yields breaks its assumptions by design.
            if len(cells) and not (material.law.linear or material.law.variables):
                report = check_law(material.law, mesh.dimension, _spread(mesh, cells, number), ring=ring)
        if reports := [report for report in mesh.comm.gather(report) or [] if report]:
            worst = max(reports, key=lambda report: (len(report.violations), -report.monotonicity))
            yield from (f"  {line}" for line in str(worst).splitlines())


def _faults(mesh: DistributedMesh, faults: tuple[Fault, ...], ring: bool) -> Iterator[str]:
    for fault, faces in place_faults(mesh, faults):
        areas = whole_measures(mesh, ring)[1][faces[faces < mesh.faces.owned]]
        count, measure = mesh.comm.allreduce(np.array([len(areas), areas.sum()]))
        solid = "may slip" if fault.slips else "glued" + ", with no friction" * (fault.friction is None)
        fluid = {
            "a barrier": fault.conductance,
            "a conduit": fault.conductivity,
            "its pressure held": fault.pressure,
        }
        traits = ", ".join([solid, *(trait for trait, given in fluid.items() if given)])
        size = f"{counted(int(count), 'face')}, measure {measure:.10g}"
        yield f"{fault.faces.key} {fault.name!r}: {size}, {traits}"


def _spread(mesh: DistributedMesh, cells: Integers, material: int) -> Site:
    chosen = cells[np.unique(np.linspace(0, len(cells) - 1, LAW_SAMPLE_CELLS).astype(int))]
    return Site(
        lambda: mesh.geometry.cell_centres[chosen].T[..., None], chosen, mesh.local.cell_data, material
    )
