"""What is to be solved, independent of mesh partition and discretisation."""
