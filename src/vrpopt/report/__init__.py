"""A run as one HTML page, for a reader who knows nothing of the method."""

from vrpopt.report.figures import can_draw
from vrpopt.report.page import render
from vrpopt.report.subject import FittedCurve, Subject

__all__ = ["FittedCurve", "Subject", "can_draw", "render"]
