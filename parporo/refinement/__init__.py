"""Solving a case again on finer meshes, where its estimated error is."""
