"""From segmentation files to point clouds in the heart frame."""
