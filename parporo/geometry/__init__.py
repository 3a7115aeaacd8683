"""Quadrature and bases on batches of cells and faces, with no MPI."""
