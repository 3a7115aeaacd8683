"""Stress-strain laws at points, with no mesh."""
