"""`python gmsh_mesher.py SHAPE SIZE STEM` meshes a square, a cube or the footing with Gmsh's simplices.

It writes STEM.msh for parporo and STEM.npz for the peer, and runs in Gmsh's own environment.
"""

import sys

import gmsh
import numpy as np

shape, size, stem = sys.argv[1], float(sys.argv[2]), sys.argv[3]
dimension = 2 if shape == "square" else 3
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
model, solids = gmsh.model, gmsh.model.occ
body = solids.addRectangle(0, 0, 0, 1, 1) if dimension == 2 else solids.addBox(0, 0, 0, 1, 1, 1)
if shape == "footing":
    solids.fragment([(3, body)], [(2, solids.addRectangle(0.25, 0.25, 1, 0.5, 0.5))])
    # Edges double from the top to the base.
    model.mesh.setSizeCallback(lambda dimension, tag, x, y, z, own: size * (1 + (1 - z)))
else:
    model.mesh.setSizeCallback(lambda *place: size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
solids.synchronize()
model.addPhysicalGroup(dimension, [tag for _, tag in model.getEntities(dimension)], name="soil")
model.mesh.generate(dimension)
gmsh.write(f"{stem}.msh")

tags, points, _ = model.mesh.getNodes()
order = np.argsort(tags)
corners = model.mesh.getElements(dimension)[2][0].reshape(-1, dimension + 1)
np.savez(stem, points=points.reshape(-1, 3)[order, :dimension], cells=np.searchsorted(tags[order], corners))
