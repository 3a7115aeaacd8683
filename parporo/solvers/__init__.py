"""Newton and Krylov solvers for one implicit stage."""
