"""Formulas as a shared graph that can be differentiated exactly and evaluated on arrays."""
