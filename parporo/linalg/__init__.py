"""The linear solver: condensation, PETSc matrices, smoothers and coarse spaces."""
