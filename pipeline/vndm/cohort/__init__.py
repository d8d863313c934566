"""Recovering many studies in one run, into one table."""
