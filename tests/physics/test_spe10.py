"""Two layers of SPE10's second model, whose permeability spans seven decades, in SI units."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.physics.helpers import at, totals

FOLDER = Path(os.environ.get("PARPORO_MESHES", "")) / "spe10"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs spe10/ in $PARPORO_MESHES")
CELL = np.array([6.096, 3.048, 0.6096])
MILLIDARCY = 9.869233e-16


def read(name):
    return np.loadtxt(FOLDER / f"{name}.geos").reshape(2, 220, 60)


def case(permeability, porosity):
    cells = permeability.shape[::-1]
    rock = {
        "young_modulus": "10 GPa",
        "poisson_ratio": 0.25,
        "biot_coefficient": 0.8,
        "storage": {"cell_values": 4.4e-10 * porosity.ravel()},
        "permeability": {"cell_values": permeability.ravel(), "unit": "mD"},
    }
    return {
        "mesh": {"cells": list(cells), "size": (CELL[: len(cells)] * cells).tolist()},
        "material": [rock],
        "fluid": {"viscosity": "1 cP"},
        "boundary": [
            {"on": "all", "normal_displacement": 0},
            {"on": "ymin", "pressure": "1 MPa"},
            {"on": "ymax", "pressure": 0},
        ],
    }


def test_steady_flow_along_a_whole_layer_is_within_its_bounds(solve):
    permeability = read("permx")[1]
    run = solve(**case(permeability, read("poro")[1]), time={"end": "1000 year", "steps": 2})
    sides = totals(run)
    effective = sides["ymax"].outflow * 1e-3 / 1e6 * (220 * CELL[1]) / (60 * CELL[0]) / MILLIDARCY
    # Cardwell and Parsons: forbidding cross-flow gives too little, and making it free too much.
    assert np.mean(1 / np.mean(1 / permeability, axis=0)) < effective
    assert effective < 1 / np.mean(1 / np.mean(permeability, axis=1))
    assert sides["ymin"].outflow == pytest.approx(-sides["ymax"].outflow, rel=1e-4)


@pytest.mark.mpi(ranks=[2])
def test_a_well_through_both_layers_with_either_solver(solve):
    window = np.s_[:, 100:116, 26:34]
    tables = case(read("permx")[window], read("poro")[window])
    well = [{"path": [[24, 24, 0], [24, 24, 1.2192]], "rate": "10 m^3/day"}]
    pressures = []
    for linear in ("direct", "fieldsplit"):
        run = solve(**tables, well=well, time={"end": "1 hour", "steps": 1}, solver={"linear": linear})
        books = run.balances.mass(run.state)
        assert books.injected == pytest.approx(10 / 24)
        assert books.cell_defect < 1e-5
        pressures.append(at(run, "pressure", [20, 20, 0.3], [30, 35, 1]))
    assert pressures[1] == pytest.approx(pressures[0], rel=1e-5)
