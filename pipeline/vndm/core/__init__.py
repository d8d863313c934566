"""Errors, array types, safe file handling and cached per-subject work."""
