"""Detecting and isolating faults, from an estimator's innovations or from raw data."""

from .curves import ROC, roc
from .glr import Detection, GLRDetector
from .pca import Monitoring, PCAMonitor
from .structured import Isolation, Isolator

__all__ = ["ROC", "Detection", "GLRDetector", "Isolation", "Isolator", "Monitoring", "PCAMonitor", "roc"]
