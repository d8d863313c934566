"""Recovery methods: ED wall and observations in, trajectory out."""
