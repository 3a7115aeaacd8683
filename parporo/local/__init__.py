"""The operators of one cell, computed for batches of like cells. Nothing here knows of MPI or PETSc."""
