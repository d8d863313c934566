"""The ventricle's contours in tagged images, for a scan that has neither a mask nor a cine."""
