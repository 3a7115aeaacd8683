"""Snapshots of a run, and going on from one."""
