"""Meshes, splines and coordinates of the wall."""
