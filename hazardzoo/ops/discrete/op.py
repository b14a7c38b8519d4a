"""The discrete-time hazard likelihood as PyTensor Ops."""

from hazardzoo.ops.discrete import likelihood
from hazardzoo.ops.kernel import PointwiseOp, TotalOp


class DiscreteHazard(TotalOp):
    """The log likelihood and its gradient.

    A row adds ``log(1 - hazard)`` for each period survived, and the log hazard of its event.
    """

    kernel = likelihood.value_and_gradient


class PointwiseDiscreteHazard(PointwiseOp):
    """The log likelihood of each row."""

    kernel = likelihood.pointwise
    summed = DiscreteHazard()
