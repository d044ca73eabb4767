"""The posterior of a fit: models of its outputs, walkers on those, and the points that improve them."""
