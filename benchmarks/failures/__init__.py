"""Simulators that often fail: made-up ones, STYRENE and XFOIL."""
