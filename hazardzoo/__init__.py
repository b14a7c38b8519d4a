"""Bayesian event-history models on PyMC, with compiled likelihoods."""

from importlib.metadata import version

from hazardzoo import datasets, ops
from hazardzoo.data.counts import expected_counts
from hazardzoo.data.graph import Graph
from hazardzoo.data.graph_files import read_graph
from hazardzoo.data.realised import realised_measures
from hazardzoo.data.reshape import spells_from_epochs, spells_from_mstate, spells_from_wide
from hazardzoo.data.sweeps import read_sweeps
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
from hazardzoo.families.channel.factory import ion_channel
from hazardzoo.families.channel.scheme import Scheme
from hazardzoo.families.discrete.factory import discrete_duration
from hazardzoo.families.multistate.factory import multistate, survival
from hazardzoo.families.spatial.factory import area_regression, disease_map
from hazardzoo.families.volatility.factory import ou_volatility
from hazardzoo.families.volatility.latent import latent_volatility
from hazardzoo.families.volatility.simulation import simulate_gamma_ou
from hazardzoo.inference.fitting import fit
from hazardzoo.inference.model import Model
from hazardzoo.inference.result import Fit
from hazardzoo.loading import load
from hazardzoo.workflow.cohort import area_risks, cohort_table

__version__ = version("hazardzoo")
__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FileFormatError",
    "Fit",
    "FormulaError",
    "Graph",
    "HazardzooError",
    "Model",
    "PriorError",
    "Scheme",
    "area_regression",
    "area_risks",
    "cohort_table",
    "datasets",
    "discrete_duration",
    "disease_map",
    "expected_counts",
    "fit",
    "ion_channel",
    "latent_volatility",
    "load",
    "multistate",
    "ops",
    "ou_volatility",
    "read_graph",
    "read_sweeps",
    "realised_measures",
    "simulate_gamma_ou",
    "spells_from_epochs",
    "spells_from_mstate",
    "spells_from_wide",
    "survival",
]
