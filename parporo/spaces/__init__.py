"""The layout of the unknowns, the supports, and data projected on the discrete spaces."""
