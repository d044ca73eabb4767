"""The Hessian at the best point: measuring it, and giving it in the user's units. See docs/curvature.md."""
