"""A search for a mode above the one that a fit describes, for likelihoods that may have several."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from tqdm import tqdm

from hazardzoo.additive.laplace.latent import LatentModel
from hazardzoo.additive.laplace.marginal import Marginal
from hazardzoo.arrays import Floats

_STARTS = 24
# Another mode counts if it is this much higher in log density, and this many posterior sds away.
_HIGHER, _FARTHER = 3.0, 4.0


def problems(latent: LatentModel, points: Floats) -> Iterator[str]:
    """Climb from scattered effects, with the likelihood's own sds narrowed to tell modes apart."""
    rng, centre, span = np.random.default_rng(0), np.median(points, axis=0), latent.scalar_span
    size, places = latent.parameters.size, latent.place[span]
    units, spread = np.array([c.unit for c in latent.scalars]), points[:, places].std(axis=0)
    own = [hyper for hyper in latent.parameters.likelihood_hypers if hyper in latent.hypers]
    sds = [hyper.index for hyper in own if hyper.name.endswith(".sd")]
    search = Marginal(latent, True, tqdm(disable=True))

    def climb(effects: Floats, hyper: Floats) -> None:
        state = np.zeros(latent.size)
        state[: span.start] = centre[: span.start]
        state[span] = latent.scalar_priors.unconstrain(effects)
        search.free = latent.free(hyper)
        search.mode = latent.mode(latent.hyper(search.free), state, 1e-2)

    def moves() -> Floats:
        return latent.point(search.mode.state, search.mode.hyper)[places] - centre[places]

    climb(centre[places], centre[size:])
    height = search.value(search.free)
    for _ in range(_STARTS if len(places) else 0):
        hyper = centre[size:].copy()
        hyper[sds] *= 10 ** rng.uniform(-1.3, 0, len(sds))
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            climb(centre[places] + 2 * units * rng.normal(size=len(units)), hyper)
            if np.max(np.abs(moves()) / spread) < _FARTHER:
                continue
            search.maximise(np.array([latent.hypers.index(h) for h in own], dtype=int), 0.1)
            gain, j = search.value(search.free) - height, np.argmax(np.abs(moves()) / spread)
            if search.mode.converged and gain > _HIGHER and abs(moves()[j]) > _FARTHER * spread[j]:
                fitted = centre[places[j]]
                yield (
                    f"The posterior has another mode, about {gain:.0f} higher in log density, "
                    f"where {latent.scalars[j].name!r} is about {fitted + moves()[j]:.3g} and not "
                    f"{fitted:.3g}. The fit has missed it. Look for a cluster of outlying rows, "
                    "and compare the fit without them."
                )
                return
