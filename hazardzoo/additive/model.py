"""Models whose predictor is a sum of terms: their PyMC variables, and their fast routes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.additive.blocks.rows import Normal
from hazardzoo.additive.concerns import missing_value_codes
from hazardzoo.additive.consistency import require_one_likelihood
from hazardzoo.additive.geometry.target import additive_target, transport_kernels
from hazardzoo.additive.graph_concerns import graph_concerns
from hazardzoo.additive.laplace.approximation import laplace
from hazardzoo.additive.laplace.latent import LatentModel
from hazardzoo.additive.observations import AdditiveObservations
from hazardzoo.additive.parameters import Block, Coefficient, Parameters, define_point
from hazardzoo.additive.proxy import proxies
from hazardzoo.additive.sharing import shared_terms
from hazardzoo.additive.structure import AdditiveStructure
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.model import Model, Shortcut
from hazardzoo.core.parts import Links, Rebuild, Sharing
from hazardzoo.draws import SAMPLE
from hazardzoo.engines.target import PartTarget
from hazardzoo.errors import HazardzooError
from hazardzoo.priors import PriorTable
from hazardzoo.priors.table import variable_name


class AdditiveModel[F](Model[F]):
    """A model built from terms. A family adds the observed variable."""

    structure: AdditiveStructure
    observations: AdditiveObservations
    predictor_label = "predictor"
    laplace_options = ("draws", "smoothing", "integrate")

    def __init__(
        self, structure: AdditiveStructure, priors: PriorTable, *, with_variables: bool = True
    ) -> None:
        super().__init__(structure, structure.on_maps(priors), with_variables=with_variables)

    @property
    def _parameters(self) -> Parameters:
        return self.structure.predictor.parameters

    def _define_point(self) -> TensorVariable:
        return define_point(self._parameters, self.prior_table, self.structure.curvature)

    def places(self) -> dict[str, Ints]:
        return self._parameters.places

    @classmethod
    def with_shared_terms(cls, structure: Any, links: Links, rebuild: Rebuild) -> Sharing:
        return shared_terms(structure, links, rebuild)

    def _data_concerns(self) -> Iterable[str]:
        yield from missing_value_codes(self.structure)
        yield from graph_concerns(self.structure)

    def centring(self) -> dict[str, dict[str, float]]:
        return self.structure.predictor.centring(self.prior_table)

    def latent(self) -> LatentModel:
        return LatentModel(self._parameters, self.structure.likelihood, self.prior_table)

    def _verify(self) -> None:
        # The kernels that give their own information are held to their other forms by tests.
        if not self.structure.likelihood.has_information:
            require_one_likelihood(self.observations, with_pymc=bool(self.observed_RVs))

    def kernels(self, method: str) -> list[Kernel]:
        own = [*self.structure.likelihood.kernels, *super().kernels(method)]
        return own if method == "laplace" else [*own, *transport_kernels(self._parameters.blocks)]

    def target(self, progressbar: bool) -> PartTarget:
        self._verify()
        point, spreads = self._given_alone(self._parameters.start())
        latent = LatentModel(self._parameters, self.structure.likelihood, self.prior_table, point)
        return additive_target(latent, self.to_dataset, progressbar, spreads)

    def _given_alone(self, point: Floats) -> tuple[Floats, Floats]:
        """Move a point's given effects to where this part's data put them; give their sds too."""
        given = [c for c in self._parameters.coefficients if c.name in self.prior_table.given]
        moved, spreads = point.copy(), np.zeros(len(point))
        if given:
            defaults = self.structure.default_priors()
            priors = self.prior_table.with_entries(defaults[c.name] for c in given)
            latent = LatentModel(self._parameters, self.structure.likelihood, priors, point)
            mode = latent.mode(
                np.nan_to_num(point[self._parameters.size :]), latent.start()[0], 0.01
            )
            places = [c.index for c in given]
            rows = np.searchsorted(latent.place, places)
            moved[places] = mode.state[rows]
            spreads[places] = np.sqrt(mode.factor.covariance.diagonal()[rows])
        return moved, spreads

    def own_estimates(self, point: Floats) -> dict[str, tuple[float, float]]:
        alone, spreads = self._given_alone(point)
        given = (c for c in self._parameters.coefficients if spreads[c.index])
        scores = (point - alone) / np.where(spreads > 0, spreads, 1)
        return {c.name: (alone[c.index], scores[c.index]) for c in given}

    def shortcuts(self, progressbar: bool) -> Iterable[Shortcut]:
        for proxy in proxies(self.latent(), progressbar):
            latent = LatentModel(self._parameters, proxy, self.prior_table)
            try:
                target = additive_target(latent, self.to_dataset, progressbar)
            except (np.linalg.LinAlgError, HazardzooError):
                continue  # This sample is too poor to have a mode.
            yield target, proxy.verdict

    def laplace(
        self, rng: np.random.Generator, progressbar: bool, **options: Any
    ) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        self._verify()
        points, info = laplace(self.latent(), rng, progressbar, **options)
        return {group: self.to_dataset(values) for group, values in points.items()}, info

    def derived_names(self) -> list[str]:
        priors = (b.prior for b in self._parameters.blocks if isinstance(b.prior, Normal))
        known = (p for p in priors if all(h.name in self.prior_table for h in p.hypers))
        return [name for prior in known for name in prior.correlation_names.values()]

    def _with_scalars(self, values: dict[str, Floats], shape: tuple[int, ...]) -> Floats:
        size = self._parameters.size
        points = np.zeros((*shape, size + len(self._parameters.hypers)))
        points[..., size:] = np.nan  # A given block's sds may be no part of the model.
        for name, draws in values.items():
            points[..., self._parameters.places[name]] = draws
        return points

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        points = self._with_scalars(self._scalar_prior_draws(count, rng), (count,))
        for block in self._parameters.blocks:
            for point in points:
                point[block.span] = block.prior.draw(point[self._parameters.size :], rng)
        return points

    def to_dataset(self, points: Floats) -> xr.Dataset:
        hyper = points[..., self._parameters.size :]
        derived = set(self.derived_names())
        coords: dict[str, Any] = {}
        variables: dict[str, Any] = {}

        def add(name: str, values: Floats) -> None:
            entry = self.prior_table.get(name)
            if entry is not None and not entry.prior.is_fixed:
                variables.update({n: (SAMPLE, v) for n, v in entry.draws(values).items()})

        for member in self._parameters.members:
            if isinstance(member, Coefficient):
                add(member.name, points[..., member.index])
                continue
            for parameter in member.hypers:
                add(parameter.name, hyper[..., parameter.index])
            if not isinstance(member, Block):
                continue
            if isinstance(prior := member.prior, Normal) and derived & {
                *prior.correlation_names.values()
            }:
                correlations = prior.correlations(prior.correlation_factor(hyper))
                variables |= {name: (SAMPLE, values) for name, values in correlations.items()}
            own = {variable_name(dim): list(labels) for dim, labels in member.coords.items()}
            shaped = points[..., member.span].reshape(*points.shape[:2], *member.shape)
            variables[member.name] = ((*SAMPLE, *own), shaped)
            coords |= own
        return self._dataset(variables, points, coords)

    def to_points(self, draws: xr.Dataset) -> Floats:
        scalars = {name: entry.read(draws) for name, entry in self.prior_table.items()}
        points = self._with_scalars(scalars, (draws.sizes["chain"], draws.sizes["draw"]))
        for block in self._parameters.blocks:
            values = draws[variable_name(block.name)].to_numpy()
            points[..., block.span] = values.reshape(*points.shape[:2], -1)
        return points
