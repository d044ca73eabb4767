"""Derivative-free optimization of expensive functions."""
