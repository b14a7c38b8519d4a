"""Bayesian event-history models on PyMC, with compiled likelihoods."""

from importlib.metadata import version

from hazardzoo import datasets, ops
from hazardzoo.data.reshape import spells_from_epochs, spells_from_mstate, spells_from_wide
from hazardzoo.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FileFormatError,
    FormulaError,
    HazardzooError,
    PriorError,
)
from hazardzoo.families.multistate.factory import multistate, survival
from hazardzoo.data.realised import realised_measures
from hazardzoo.families.volatility.factory import ou_volatility
from hazardzoo.families.volatility.latent import latent_volatility
from hazardzoo.families.volatility.simulation import simulate_gamma_ou
from hazardzoo.inference.fitting import fit
from hazardzoo.inference.model import Model
from hazardzoo.inference.result import Fit
from hazardzoo.loading import load

__version__ = version("hazardzoo")
__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FileFormatError",
    "Fit",
    "FormulaError",
    "HazardzooError",
    "Model",
    "PriorError",
    "datasets",
    "fit",
    "latent_volatility",
    "load",
    "multistate",
    "ops",
    "ou_volatility",
    "realised_measures",
    "simulate_gamma_ou",
    "spells_from_epochs",
    "spells_from_mstate",
    "spells_from_wide",
    "survival",
]
