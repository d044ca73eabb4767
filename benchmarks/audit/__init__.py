"""Whether a claim of success is true, on random functions that are posed as people pose them."""
