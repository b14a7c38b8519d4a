"""The fit of a joint model, and its parts' own."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from hazardzoo.arrays import Floats
from hazardzoo.core.concerns import SIGNIFICANCE
from hazardzoo.core.fit import AT_ZERO, Fit
from hazardzoo.core.parts import prefix_of
from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.errors import HazardzooError, listing, suggestion


class Parts[T](Mapping[str, T]):
    """Parts by name. A name that was a number, as a groupby gives, may be asked for as one."""

    def __init__(self, parts: Mapping[str, T], notes: Iterable[str] = ()) -> None:
        self._parts, self._notes = dict(parts), list(notes)

    def __getitem__(self, name: Hashable) -> T:
        if str(name) not in self._parts:
            hint = " ".join([suggestion(name, self._parts), *self._notes])
            raise KeyError(f"There is no part {name!r}. {hint}")
        return self._parts[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        return f"<{len(self)} parts: {listing(self)}>"


def said_of(part: str, sentences: Iterable[str]) -> Iterator[str]:
    return (f"In the part {part!r}: {text}" if part else text for text in sentences)


def draws_of(draws: xr.Dataset, part: str) -> xr.Dataset:
    """Take a part's variables, under the names that they would have alone."""
    prefix = prefix_of(part)
    own = draws[[name for name in draws if str(name).startswith(prefix)]]
    names = {*own.variables, *own.dims}
    return own.rename(
        {n: str(n).removeprefix(prefix) for n in names if prefix and prefix in str(n)}
    )


class JointFit(Fit):
    """The fit of a PyMC model that is not one factory's alone.

    Its summary has your own variables, and each part's parameters as ``part::name``.
    """

    model: Any  # A JointModel, which is defined after its Fit.
    # A longer vector has no rows in the summary.
    most_entries = 50

    def __repr__(self) -> str:
        sizes, count = self.idata["posterior"].sizes, len(self.model.parts)
        draws = f"{sizes['chain']} x {sizes['draw']} draws"
        return f"<JointFit with {count} part{'s' * (count != 1)} by {self.method}: {draws}>"

    @cached_property
    def _unjudged_parts(self) -> dict[str, Any]:
        """The parts' fits, before they are told how the whole computation went."""
        found, groups = {}, {name: node.to_dataset() for name, node in self.idata.children.items()}
        for name, model in self.model.parts.items():
            own: dict[str, Any] = {
                group: draws if group == "sample_stats" else draws_of(draws, name)
                for group, draws in groups.items()
                if group in ("posterior", "mode", "observed_data", "sample_stats")
            }
            idata = xr.DataTree.from_dict(own)
            found[name] = model.result_class(model, idata, self.method, dict(self.info))
        return found

    @cached_property
    def parts(self) -> Parts[Any]:
        """Each part's own Fit by name, with its summary, predictions, plots and concerns."""
        for part in self._unjudged_parts.values():
            part.info["joint_problems"] = self.computation.problems
            part.computation = self.computation
        return Parts(self._unjudged_parts, self.model.notes)

    def effect(self, term: str, at: ArrayLike | None = None) -> xr.DataArray:
        """Return draws of one part's term, named as ``part::term``; see `EventHistoryFit.effect`.

        Examples
        --------
        >>> pooled.effect("women::baseline", at=[365, 1825]).shape[2:]
        (2,)
        """
        for name in sorted(self.model.parts, key=len, reverse=True):
            part = self._unjudged_parts[name]
            if term.startswith(prefix := prefix_of(name)) and hasattr(part, "effect"):
                return part.effect(term.removeprefix(prefix), at)
        raise HazardzooError(f"Name a part's term, as 'part::term', and not {term!r}.")

    def _scalars(self, group: str, at_zero: bool = False) -> tuple[list[str], Floats]:
        draws, found = self.idata[group].to_dataset(), {}
        for name in self.model.structure.shapes:
            values = draws[name].astype(float)
            if values[0, 0].size <= self.most_entries:
                for at in np.ndindex(values.shape[2:]):
                    labels = (
                        str(values[d].values[i]) for d, i in zip(values.dims[2:], at, strict=True)
                    )
                    found[f"{name}[{', '.join(labels)}]" if at else name] = values.values[:, :, *at]
        for name, part in self._unjudged_parts.items():
            names, values = part._scalars(group, at_zero)
            found |= {prefix_of(name) + n: v for n, v in zip(names, values, strict=True)}
        names = sorted(found, key=lambda name: name.endswith(AT_ZERO))
        shape = len(names), draws.sizes["chain"], draws.sizes["draw"]
        return names, np.array([found[name] for name in names]).reshape(shape)

    def _check_family(self, report: Diagnostics) -> None:
        notes: dict[str, list[str]] = {}
        for name, part in self._unjudged_parts.items():
            own = Diagnostics()
            part._check_family(own)
            report.problems.extend(said_of(name, own.problems))
            for note in [*own.notes, *part.model.notes]:
                notes.setdefault(note, []).append(name)
        for note, names in notes.items():
            several = f"In the parts {listing(names)}: {note}"
            report.notes.extend([several] if len(names) > 1 else said_of(names[0], [note]))

    def _fit_concerns(self) -> Iterable[str]:
        given = [(n, g) for n, p in self.model.parts.items() for g in p.prior_table.given]
        limit = -ndtri(SIGNIFICANCE / 2 / max(len(given), 1))
        for name, part in self.parts.items():
            estimated = part.diagnostics().concerns[len(part.model.concerns) :]
            yield from said_of(name, [*estimated, *_conflicts(part, limit)])


def _conflicts(part: Fit, limit: float) -> Iterator[str]:
    """Find the given parameters that the part's own data would put elsewhere."""
    model, point = part.model, part.pooled_points().mean(axis=0)
    places, varies = model.places(), np.ptp(part.pooled_points(100), axis=0) > 0
    if not any(
        varies[places[name]] for name in model.prior_table.given if name in model.prior_table
    ):
        return
    for name, (alone, score) in model.own_estimates(point).items():
        if abs(score) > limit and varies[places[name]]:
            yield (
                f"Its own data put {name!r} at about {alone:.3g}, and the joint model at "
                f"{point[places[name]]:.3g}, which is {abs(score):.1f} of the part's standard "
                "errors away. Check that the parts measure the same thing in the same units, or "
                "let the parameter vary more between them."
            )
