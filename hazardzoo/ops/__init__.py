"""Compiled likelihoods, for use in any PyMC model."""

from hazardzoo.ops.forward.op import hmm_log_likelihood
from hazardzoo.ops.piecewise.op import piecewise_exponential

__all__ = ["hmm_log_likelihood", "piecewise_exponential"]
