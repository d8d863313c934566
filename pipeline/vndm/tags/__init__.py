"""Tag tracks: all that a recovery method may observe."""
