"""Cell-by-cell NumPy code, recorded once and then run by a small compiled loop."""
