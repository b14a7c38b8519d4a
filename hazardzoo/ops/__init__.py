"""Compiled likelihoods, for use in any PyMC model."""

from hazardzoo.ops.kalman.op import kalman_log_likelihood
from hazardzoo.ops.piecewise.op import piecewise_exponential

__all__ = ["kalman_log_likelihood", "piecewise_exponential"]
