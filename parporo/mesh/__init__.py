"""Polytopal meshes: generated, read, repaired and spread over ranks."""
