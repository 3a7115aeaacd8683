"""A problem on a mesh, from set-up to summary."""

from parporo.simulation.analysis import Analysis

__all__ = ["Analysis"]
