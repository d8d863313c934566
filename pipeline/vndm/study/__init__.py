"""A user's own tagged study, from files to report."""
