"""The arithmetic of the benchmark and of the scaling study."""

import math

import numpy as np
import pytest

from scripts.studies.common import equal_meshes
from scripts.studies.scaling import measures, weak_cells


@pytest.mark.parametrize("cells", [[24, 24, 24], [64, 16], [40, 40, 10]])
def test_weak_scaling_keeps_the_cells_a_rank(cells):
    assert weak_cells(cells, 2 ** len(cells)) == [2 * count for count in cells]
    for ranks in (1, 2, 3, 7, 48, 1000):
        assert math.prod(weak_cells(cells, ranks)) / ranks == pytest.approx(math.prod(cells), rel=0.05)


def test_efficiency_is_one_for_ideal_scaling_of_either_kind():
    def summary(ranks, unknowns, seconds):
        return {
            "ranks": ranks,
            "mesh": {"cells": unknowns},
            "unknowns": {"condensed": unknowns},
            "seconds": dict.fromkeys(("total", "setup", "assembly", "solve"), seconds),
            "linear_iterations": 30,
            "linear_solves": 2,
            "peak_memory_mb": [1] * ranks,
        }

    runs = [summary(2, 100, 8.0), summary(4, 100, 4.0), summary(8, 400, 8.0), summary(8, 100, 4.0)]
    assert [row["efficiency"] for row in measures(runs)] == pytest.approx([1, 1, 1, 0.5])


def test_sampled_error_estimates_the_l2_norm():
    points = equal_meshes.sample_points()
    zeros = [{"displacement": [0, 0], "pressure": 0}] * len(points)
    errors = equal_meshes.hencky_errors(zeros, points, window=0)
    assert list(errors.values()) == pytest.approx(np.sqrt(0.5) / [1, np.pi], rel=0.01)
    averaged = equal_meshes.hencky_errors(zeros, points, window=1)
    assert [averaged[key] / errors[key] for key in errors] == pytest.approx([1 / 3, 1 / 2])
