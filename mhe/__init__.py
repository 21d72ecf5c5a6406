"""Moving horizon estimation, with the filters, plants and analysis around it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .estimator import Estimator
from .filters.kalman import EKF, UKF
from .model.model import Model
from .noise.laws import Gaussian, Huber, Schedule, StudentT, Uniform
from .noise.mixture import GaussianMixture
from .plant import Plant, Simulation
from .results import Estimate, Result

# Loaded on first use, so that `import mhe` stays quick.
_LAZY = {
    "MHE": "horizon.estimator",
    "ExtendedMHE": "horizon.extended",
    "RobustMHE": "horizon.robust",
    "export_c": "compiled.export",
    "KF": "filters.linear",
    "smooth": "filters.smoother",
    "ParticleFilter": "filters.particle",
    "IMM": "filters.imm",
    "GaussianSumFilter": "filters.gaussian_sum",
    "AbridgedGaussianSumEKF": "filters.abridged",
    "Fault": "faults",
    "read_log": "logs",
    "observability": "analysis.observability",
    "rank_sensors": "analysis.sensors",
    "fit_noise": "analysis.noise_fit",
    "check_consistency": "analysis.consistency",
    "identify": "analysis.identification",
}


def __getattr__(name: str) -> Any:
    if name == "diagnosis":
        return import_module(".diagnosis", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module 'mhe' has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)
