"""Point transformer layers and the two networks built from them."""
