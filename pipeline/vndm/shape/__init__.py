"""Fitting the two-layer deformable model to a point cloud."""
