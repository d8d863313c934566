"""Wall motion with a known answer, and the tags that it would produce."""
