"""The lattice filter as PyTensor Ops."""

from hazardzoo.ops.kernel import KernelOp, PointwiseOp, TotalOp
from hazardzoo.ops.lattice import filtering, sampling


class Lattice(TotalOp):
    """The log likelihood of returns under log-OU variance, and its gradient."""

    kernel = filtering.value_and_gradient


class PointwiseLattice(PointwiseOp):
    """The log density of each return seen, given the earlier ones."""

    kernel = filtering.pointwise
    summed = Lattice()


class GenerateReturns(KernelOp):
    """Returns and log variances, from standard t and normal draws."""

    kernel = sampling.generate
    n_outputs = 2
