"""The public path of `ErrorBars`, which programs and pickles name."""

from vrpopt.inference.uncertainty import ErrorBars, error_bars

__all__ = ["ErrorBars", "error_bars"]
