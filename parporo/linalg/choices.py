"""Which linear solver a system gets, and in what form it keeps its matrices. All is collective."""

from __future__ import annotations

import numpy as np

from parporo.kernels.library import library
from parporo.linalg.condensed import Storage
from parporo.linalg.cycles import factorization_package, package_settings
from parporo.linalg.fieldsplit import keeps_cycles, needs_entries
from parporo.linalg.options import Options
from parporo.linalg.strong_couplings import StrongCouplings
from parporo.model.system import System

# Condensed unknowns, by dimension, up to which factorising is faster: for any problem, for a nearly
# incompressible one, and for one whose smoother would need patches.
DIRECT_LIMITS = {2: (12_000, 500_000, 1_000_000), 3: (7_000, 18_000, 100_000)}
# The same when every rank would have to factorise alone.
REDUNDANT_LIMIT = 5_000
# Past this (λ + 2μ) / 2μ, a Poisson's ratio of 0.43, a second pressure saves more iterations than it costs.
TOTAL_PRESSURE_RATIO = 4.0
# The mean number of faces up to which cells are relaxed by rows. With more, factors are smaller.
RELAXED_FACES = {2: 8.0, 3: 5.5}
# From this degree in 2D the pressure takes most of the time, so rows pay even if cells share a matrix.
RELAXED_DEGREE = 4
# Condensed unknowns, by dimension, that a parallel package factorises in a minute or two; others a tenth.
FALLBACK_LIMITS = {2: 1_500_000, 3: 200_000}


def choose_method(system: System, options: Options) -> str:
    """`direct` or `fieldsplit`."""
    space, choice = system.space, system.problem.solver.linear
    if choice != "auto":
        return choice
    if not factorization_package(space.comm.size):
        return "direct" if space.condensed_total <= REDUNDANT_LIMIT else "fieldsplit"
    always, incompressible, patched = space.condensed_total <= np.array(DIRECT_LIMITS[space.dimension])
    if always or (incompressible and stiffness_ratio(system) > TOTAL_PRESSURE_RATIO):
        return "direct"
    if not patched:
        return "fieldsplit"
    relaxing = face_storage(system, options) == "rows"
    return "direct" if StrongCouplings(system, relaxing=relaxing).spread else "fieldsplit"


def may_relax(system: System, options: Options) -> bool:
    """Whether the cycles that parporo runs itself can serve, if the cells are mild."""
    compiled = not system.space.max(library() is None)
    return compiled and system.symmetric and not system.contact and keeps_cycles(options)


def face_storage(system: System, options: Options) -> Storage:
    """The cheapest form of the displacement block that fieldsplit can use."""
    if needs_entries(options):
        return "aij"
    space, cells = system.space, system.space.mesh.cells.total
    shared = sum(
        len(solid.batch)
        for solid in system.solids.values()
        if (system.linear or system.symmetric)
        and len(solid.batch.elastic.gradient) == len(solid.stiffness) == 1
    )
    sides = len(space.faces.topology.cell_sides.values)
    shared, sides, uncompiled = space.sum([shared, sides, library() is None])
    pays = 2 * shared <= cells or (space.dimension == 2 and space.degree >= RELAXED_DEGREE)
    if pays and may_relax(system, options) and sides <= RELAXED_FACES[space.dimension] * cells:
        return "rows"
    # NumPy beats PETSc's sparse products only with matrices that most cells share.
    if not uncompiled or 2 * shared > cells:
        return "cells"
    return "sbaij" if system.symmetric else "baij"


def may_factorize(system: System) -> bool:
    """Whether a direct solver is affordable, once the others have stalled."""
    space = system.space
    parallel = package_settings(factorization_package(space.comm.size))
    return space.condensed_total <= FALLBACK_LIMITS[space.dimension] // (1 if parallel else 10)


def stiffness_ratio(system: System) -> float:
    """The largest (λ + 2μ) / 2μ."""
    return system.space.max(system.confined / system.shear, 1.0)
