"""Operators that must agree with others: the reconstructed flux, and the Jacobian's transpose."""

import numpy as np
import pytest

from tests.scheme.runs import built

ROCK = {"lame_lambda": 2.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "storage": 0.1, "density": 1}


def settings(cells, degree, **rock):
    mobility = np.diag([2.0, 0.5, 1.0][: len(cells)]) + 0.3
    return {
        "mesh": {"shape": "voronoi", "cells": cells},
        "discretization": {"degree": degree},
        "time": {"end": 1, "steps": 1},
        "material": [
            ROCK | rock | {"mobility": mobility.tolist()},
            ROCK | rock | {"where": "x > 0.5", "mobility": "0.1 + y"},
        ],
        "fluid": {"density": 0.3},
        "load": {"gravity": [0] * (len(cells) - 1) + [-1]},
        "boundary": [
            {"on": "xmin", "displacement": [0] * len(cells), "pressure": "y * y"},
            {"on": "ymin", "normal_displacement": 0, "outflow": "x"},
            {"on": "xmax", "leakage": {"conductance": "10**(4 * y - 1)", "pressure": "y"}},
            {"on": "ymax", "plate_force": -1},
        ],
    }


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize(("cells", "degree"), [([3, 3], 1), ([3, 2], 3), ([2, 2, 2], 2)], ids=str)
def test_the_reconstructed_flux_meets_the_mass_equation_in_every_mode(comm, cells, degree):
    """For any pressure, however it jumps, (q, ∇r) - (q · n, r) on the faces is the rate that c_h gives."""
    with built(comm, settings(cells, degree)) as simulation:
        system, space, loads = simulation.system, simulation.system.space, simulation.state.loads
        pressure = np.random.default_rng(comm.rank).normal(size=(space.cell_count, space.modes))
        expected = loads.supply - system.darcy.apply(pressure)
        differences = system.flux.differences(pressure, loads)
        in_cells, on_faces = system.flux.reconstruct(differences)
        rate = np.empty_like(pressure)
        for batch in space.batches:
            facets, slopes = batch.shapes.facets, batch.shapes.derivatives[:, :, : space.modes]
            outward = (1 - 2 * (batch.facet_sides % 2)) * facets.present
            leaving = facets.traces @ (on_faces[batch.facet_sides // 2] * outward[..., None])[..., None]
            rate[batch.cells] = ((slopes @ in_cells[batch.cells, ..., None]).sum(1) - leaving.sum(1))[..., 0]
        for found in (rate, system.flux.inflow(differences)):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * abs(expected).max())


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("rock", [{}, {"law": "damage", "damage": "0.5 * tanh(strain_norm)"}], ids=len)
def test_the_transposed_jacobian_is_the_adjoint(comm, rock):
    with built(comm, settings([3, 3], 1, **rock)) as simulation:
        space, jacobian = simulation.system.space, simulation.solver.jacobian
        state, left, right = np.random.default_rng(comm.rank).normal(size=(3, space.size))
        jacobian.set_weight(0.3)
        jacobian.linearize(0.01 * state)
        forward, backward = space.sum([left @ jacobian.apply(right), right @ jacobian.apply_transposed(left)])
        assert backward == pytest.approx(forward, rel=1e-11)
        assert space.sum([right @ jacobian.apply(left)])[0] != pytest.approx(forward, rel=1e-3)
