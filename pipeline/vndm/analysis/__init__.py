"""Errors, strain, twist and volumes of a trajectory."""
