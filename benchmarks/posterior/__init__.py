"""How true the intervals of a fit are."""
