"""`hz.load`: the one place that knows every family, so that it can rebuild any model."""

from os import PathLike
from typing import Any

from hazardzoo.errors import FileFormatError
from hazardzoo.families.channel import factory as channel
from hazardzoo.families.discrete import factory as discrete
from hazardzoo.families.multistate import factory as multistate
from hazardzoo.families.spatial import factory as spatial
from hazardzoo.families.volatility import factory as volatility
from hazardzoo.families.volatility import latent
from hazardzoo.inference import storage
from hazardzoo.inference.model import Specification

_FACTORIES: dict[str, Any] = {
    "disease_map": (spatial.disease_structure, spatial.AreaModel),
    "area_regression": (spatial.regression_structure, spatial.AreaModel),
    "discrete_duration": (discrete.discrete_structure, discrete.DiscreteDurationModel),
    "ou_volatility": (volatility.volatility_structure, volatility.VolatilityModel),
    "latent_volatility": (latent.latent_structure, latent.LatentVolatilityModel),
    "ion_channel": (channel.channel_structure, channel.ChannelModel),
    "survival": (multistate.survival_structure, multistate.EventHistoryModel),
    "multistate": (multistate.multistate_structure, multistate.EventHistoryModel),
}


def rebuild_structure(specification: Specification) -> Any:
    build = _FACTORIES[specification.factory][0]
    return build(specification.data, specification.arguments, specification.choices)


def load(path: str | PathLike[str]) -> Any:
    """Open a fit written by `Fit.save`. No code from the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        With its model rebuilt, so that it predicts, plots and refits like the original.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> fit = hz.load("fit.nc")  # doctest: +SKIP
    >>> refit = hz.fit(fit.model.with_priors("inverse_gamma"))  # doctest: +SKIP
    """
    saved = storage.read(path)
    if saved.factory not in _FACTORIES:
        raise FileFormatError(
            f"{path} holds a {saved.factory!r} model, which this release lacks: upgrade hazardzoo."
        )
    model_class = _FACTORIES[saved.factory][1]
    structure = rebuild_structure(
        Specification(saved.factory, saved.arguments, saved.data, saved.choices)
    )
    structure.notes = saved.notes
    return model_class.result_class(
        model_class(structure, saved.priors), saved.idata, saved.method, saved.info
    )
