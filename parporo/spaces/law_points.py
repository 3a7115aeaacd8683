"""The points at which a law keeps its history."""

from __future__ import annotations

from parporo.spaces.batch import Batch


def law_points(batch: Batch) -> Batch:
    """They offer a batch's `site`, `weights`, `values`, `evaluate`, `project` and `mass_matrices`."""
    return batch
