"""Running recovery methods over the simulated cohort. Only this layer touches ground truth."""
