"""What the benchmark, the scaling study and the paper's table share."""
