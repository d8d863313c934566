"""Tag tracks, which are all that a recovery method may observe, and the tables that hold them."""
