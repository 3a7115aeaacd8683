"""The example that goes from a deck to subsidence, well pressures and slip."""

import numpy as np
import pytest

from parporo.benchmarks.record import EXAMPLES, recorded


def test_the_ground_sinks_the_wells_reach_their_limits_and_the_fault_slips(comm):
    assert len((EXAMPLES / "subsidence.toml").read_text().splitlines()) < 60
    # One step, and no rock beside the deck or under it, leave a fraction of the work.
    changes = ["time.steps=1", "time.scheme=euler", "mesh.burden.sides=0", "mesh.burden.below=0"]
    with recorded(comm, "subsidence", [*changes, "well.1.rate='600 m^3/day'"]) as run:
        lift = run.at("displacement", run.times[-1], np.array([100, 2000]), 890, 0)[:, 2]
    wells, fault = run.summary["wells"], run.summary["faults"]["F1"]
    assert not run.summary["notes"] and run.summary["mass_balance"] < 1e-6
    assert [wells[name]["pressure"] for name in ("producer", "injector")] == pytest.approx([4e6, 16e6])
    # The sand under the producer, some 90 m thick and 7 MPa down, would shorten by 66 mm in an oedometer.
    assert -0.066 < lift[0] < -0.01 and lift[1] > lift[0] + 0.005
    assert 0 < fault["slipping_area"] < fault["area"] and fault["open_area"] == 0
    assert 1e-4 < fault["max_slip"] < 0.1
