"""How a belief moves one sample on: the arrival costs of moving horizon estimation.

A rule is any object with ``advance(prior, stage) -> Belief``. Nothing here depends on ``mhe``.
"""

from .protocol import Belief, Map, Rule, Stage
from .rules import EKF, UKF, Fixed, NoPrior, Particle, Smoothing, Trajectory

__all__ = [
    "EKF",
    "UKF",
    "Belief",
    "Fixed",
    "Map",
    "NoPrior",
    "Particle",
    "Rule",
    "Smoothing",
    "Stage",
    "Trajectory",
]
