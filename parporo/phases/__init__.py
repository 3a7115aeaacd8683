"""Staged construction. A *phase* is a stretch of time with one set of cells and boundary conditions."""
