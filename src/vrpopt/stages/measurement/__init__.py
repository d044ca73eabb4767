"""Measuring the Hessian or the Jacobian at the best point."""
