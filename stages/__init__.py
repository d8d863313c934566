"""One standalone module per DVC stage: python -m stages.<name>."""
