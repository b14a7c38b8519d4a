"""The fit that the docstrings' examples use."""

from functools import cache
from typing import Any


@cache
def example_fit() -> Any:
    """Fit half a simulated second of a channel that opens at 100/s and shuts at 400/s."""
    # The factory imports the modules whose examples call this.
    from hazardzoo.families.channel.factory import ion_channel
    from hazardzoo.families.channel.scheme import Scheme
    from hazardzoo.inference.fitting import fit

    scheme = Scheme("C <-> O", open="O")
    trace = scheme.simulate({"C -> O": 100, "O -> C": 400}, dt=1e-4, samples=5000, random_seed=1)
    return fit(ion_channel(trace, scheme, dt=1e-4), "laplace", random_seed=1, progressbar=False)
