"""Training the motion network."""
