"""The other optimizers, each from its own package."""
