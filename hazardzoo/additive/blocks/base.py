"""Hyperparameters, and what the prior of a block of coefficients must provide."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.nutpie_dimensions import allow_commas
from hazardzoo.arrays import Floats
from hazardzoo.priors.prior import Prior
from hazardzoo.priors.symbolic import Scaled


@dataclass(eq=False)
class Hyper:
    """An sd, correlation, share or range. `index` counts from the first hyperparameter.

    `size` is that of a curve whose sd is 1, which for an unscaled walk depends on its axis's units.
    """

    name: str
    default: Prior
    domain: str = "positive"
    start: float = 0.5
    index: int = -1
    size: float = 1.0

    @property
    def hypers(self) -> list["Hyper"]:
        return [self]

    @classmethod
    def share(cls, name: str) -> "Hyper":
        return cls(name, Prior("Beta", {"alpha": 1.0, "beta": 1.0}, 0.0, 1.0), "share")

    @classmethod
    def sd(cls, name: str, unit: float = 1.0) -> "Hyper":
        return cls(f"{name}.sd", Prior.exponential(unit), start=0.5 * unit)


type HyperTensors = Mapping[Hyper, TensorVariable]


class BlockPrior:
    """The distribution of some coefficients given the hyperparameters.

    Its *state* is the coefficients, or free coordinates of them if they are constrained. `hyper`
    is a vector of all the model's hyperparameters.
    """

    sds: list[Hyper]

    @property
    def hypers(self) -> list[Hyper]:
        return self.sds

    def log_density(self, state: Floats, hyper: Floats) -> tuple[float, Floats]:
        """Return the log density, up to a constant, and its gradient in the state."""
        raise NotImplementedError

    def curvature(self, state: Floats, hyper: Floats) -> Any:
        """Return minus its Hessian: a dense or sparse matrix, or a vector if it is diagonal."""
        raise NotImplementedError

    def draw(self, hyper: Floats, rng: np.random.Generator) -> Floats:
        """Draw the coefficients, as a vector."""
        raise NotImplementedError

    def variable(
        self, name: str, dims: list[str], hyper: HyperTensors, information: Floats
    ) -> TensorVariable:
        """Add the coefficients to the current PyMC model.

        `information`, in their shape, is roughly what the data know of each. It only sets the
        sampler's coordinates.
        """
        raise NotImplementedError


def partly_centred(sd: TensorVariable, information: Floats) -> TensorVariable:
    """Return a scale that moves from non-centred to centred as the data outgrow the prior."""
    return sd * pt.sqrt((1 + information) / (1 + information * sd**2))


def joint_normal(
    name: str, dims: list[str], covariance: TensorVariable, information: Floats
) -> TensorVariable:
    """Add normal coefficients that are correlated along their last dimension."""

    def scale(*inputs: TensorVariable) -> TensorVariable:
        return partly_centred(pt.sqrt(pt.diagonal(inputs[-1], axis1=-2, axis2=-1)), information)

    mean = pt.zeros(information.shape[-1])
    transform = Scaled(scale, 1)
    return pm.MvNormal(name, mean, covariance, dims=allow_commas(dims), default_transform=transform)
