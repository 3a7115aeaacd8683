"""The paper's operators on one cell, with no MPI."""
