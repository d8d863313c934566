"""Tables and pictures of the pipeline's results."""
