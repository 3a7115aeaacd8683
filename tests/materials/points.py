"""Laws at points, with no mesh."""

import numpy as np

from parporo.api.laws import material_without_mesh
from parporo.case.laws import read_law
from parporo.materials.tensors import as_matrices, identity
from tests.problem.helpers import random_site

ELASTIC = {"young_modulus": 5e7, "poisson_ratio": 0.3}
STEEL = {"law": "von-mises", "yield_stress": 1e5, "hardening_modulus": 2e6, **ELASTIC}
SAND = {"law": "mohr-coulomb", "cohesion": 1e4, "friction_angle": "30 deg", **ELASTIC}
CONE = SAND | {"law": "drucker-prager"}
CLAY = {
    "law": "cam-clay",
    "critical_slope": 1.2,
    "virgin_slope": 0.2,
    "swelling_slope": 0.04,
    "void_ratio": 1.5,
    "poisson_ratio": 0.3,
    "preconsolidation": 1.2e5,
}
EXTENT = (50, 20)


def law_of(material, components=6):
    return read_law(*material_without_mesh("material", material, 3 if components == 6 else 2))


def sampled(material, components=6, extent=EXTENT):
    return law_of(material, components).sample(random_site(3 if components == 6 else 2, *extent))


def pressed(pressure, components=6, extent=EXTENT):
    return -pressure * identity(max(components, 4))[:, None, None] * np.ones(extent)


def path(law, history, components, sizes=(1e-3, 2e-3, 5e-4, 1e-2)):
    """A seeded random walk: each strain, the history before it, the stress, and the history after it."""
    generator, strain = np.random.default_rng(0), np.zeros((components, *history.shape[1:]))
    for size in sizes:
        strain = strain + size * generator.normal(size=strain.shape)
        stress, after = law.respond(strain, history)
        yield strain, history, stress, after
        history = after


def tangent_error(law, strain, history, step=1e-9):
    """The largest difference from central differences, over the largest elastic modulus."""
    shifts = step * np.eye(len(strain))[..., None, None]
    columns = [
        law.respond(strain + each, history)[0] - law.respond(strain - each, history)[0] for each in shifts
    ]
    differences = np.stack(columns, axis=1)[: len(strain)] / (2 * step)
    return (
        abs(law.tangent(strain, history) - differences).max()
        / law.reference_tangent(len(strain), history).max()
    )


def matrices(tensor):
    return np.moveaxis(as_matrices(tensor), (0, 1), (-2, -1))


def principal(tensor):
    """(3, ...), from the largest down."""
    return np.moveaxis(np.linalg.eigvalsh(matrices(tensor))[..., ::-1], -1, 0)
