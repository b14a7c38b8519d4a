"""Compiled likelihoods, for use in any PyMC model."""

from hazardzoo.ops.kalman.op import (
    kalman_log_likelihood,
    kalman_simulation_smoother,
    kalman_smoother,
)
from hazardzoo.ops.piecewise.op import piecewise_exponential

__all__ = [
    "kalman_log_likelihood",
    "kalman_simulation_smoother",
    "kalman_smoother",
    "piecewise_exponential",
]
