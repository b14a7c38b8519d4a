"""Running nutpie on a C function of our own.

This rests on the fields of its private `CompiledPyMCModel`, the names of its statistics and the
text of one error. pyproject.toml pins its minor version, and tests/test_adapters.py watches them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import nutpie
import xarray as xr
from nutpie.compile_pymc import CompiledPyMCModel

from hazardzoo.adapters.linking import link_identity
from hazardzoo.arrays import Floats, Ints
from hazardzoo.errors import HazardzooError

NO_START = (
    "NUTS found no start with a finite density and gradient. Look for missing values in your own "
    "variables' data, and for priors that are on a very different scale from their parameters' "
    "data; or rescale the covariates."
)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def describe(
    function: Any, data: Sequence[Any], table: Ints, size: int, start: Callable[[int], Floats]
) -> CompiledPyMCModel:
    """Describe a C function as nutpie does a compiled model, so that a step runs no Python."""
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=function,
        compiled_expand_func=link_identity(),
        initial_point_func=start,
        shared_data={str(i): array for i, array in enumerate(data)},
        shared_var_keys={},
        user_data=table,
        n_expanded=size,
        shape_info=(["position"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"position": (size,)},
        _coords={},
    )


def sample(
    model: CompiledPyMCModel, on_progress: Callable[[int], object], **settings: Any
) -> tuple[Floats, xr.Dataset]:
    """Return the positions, as chains by draws by size, and the statistics under ArviZ's names."""
    sampler = nutpie.sample(
        model,
        save_warmup=False,
        progress_bar=False,
        progress_callback=lambda chains: on_progress(sum(c.finished_draws for c in chains)),
        # nutpie's blocking call would hand back the draws of an interrupted run as a result.
        blocking=False,
        **settings,
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        if "initialization points" not in str(error):
            raise
        raise HazardzooError(NO_START) from None
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
    return trace["posterior"]["position"].to_numpy(), statistics.drop_attrs()
