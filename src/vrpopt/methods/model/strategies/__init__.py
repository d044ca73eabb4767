"""What runs descents: one after another, several at once, or on the grids of stepped variables."""
