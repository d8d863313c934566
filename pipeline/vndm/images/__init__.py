"""Images: rendering tagged ones, and fitting the motion to their pixels."""
