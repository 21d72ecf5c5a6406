"""Nonlinear model predictive control, and the loop that joins it to a plant and an estimator."""

from .controller import NMPC, ControlWarning, Plan
from .loop import closed_loop
from .record import Record

__all__ = ["NMPC", "ControlWarning", "Plan", "Record", "closed_loop"]
