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
from hazardzoo.data.sweeps import read_sweeps
from hazardzoo.families.channel.factory import ion_channel
from hazardzoo.families.channel.scheme import Scheme
from hazardzoo.families.multistate.factory import multistate, survival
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
    "Scheme",
    "datasets",
    "fit",
    "ion_channel",
    "load",
    "multistate",
    "ops",
    "read_sweeps",
    "spells_from_epochs",
    "spells_from_mstate",
    "spells_from_wide",
    "survival",
]
