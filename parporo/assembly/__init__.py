"""The discrete problem on a distributed mesh: unknowns, data, residual and condensed matrices."""
