"""The terms of the equations, each with its residual, its tangent and its results."""
