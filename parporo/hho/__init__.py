"""The paper's operators on one cell, with no MPI.

In its order: `strain` (G), `reconstruction` (r), `stabilization` (Δ and s_T) and `elasticity` (a_T) are
section 4.1; the divergence of 4.2 is in `strain`; `swip` is 4.3. `leakage` and `reported` go beyond it.
`affine` and `matrices` are quicker ways to the same operators.
"""
