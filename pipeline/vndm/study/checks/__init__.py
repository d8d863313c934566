"""What can be told about a study without its truth."""
