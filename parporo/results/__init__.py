"""What is measured of a solution: fields, errors, probes and balances."""
