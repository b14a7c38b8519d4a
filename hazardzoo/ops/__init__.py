"""Compiled likelihoods, for use in any PyMC model."""

from hazardzoo.ops.piecewise.op import piecewise_exponential

__all__ = ["piecewise_exponential"]
