"""A run as one HTML page, for a reader who knows nothing of the method."""

from vrpopt.report.figures import can_draw
from vrpopt.report.page import Subject, render

__all__ = ["Subject", "can_draw", "render"]
