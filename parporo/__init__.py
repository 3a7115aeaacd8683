"""Nonlinear poroelasticity by the HHO-dG method, on MPI ranks."""
