"""The posterior of a fit: models of its outputs, walkers on those models, and the points that improve them."""
