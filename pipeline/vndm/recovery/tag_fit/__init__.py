"""The tag fit: one displacement field from ED, such that each tag lies on its deformed line."""
