"""Rock around a mesh: a graded box from which the mesh is carved out."""
