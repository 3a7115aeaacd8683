"""Split the cells of a distributed mesh, leaving hanging nodes as extra faces of their neighbours."""

from parporo.mesh.refine.refiner import Refiner

__all__ = ["Refiner"]
