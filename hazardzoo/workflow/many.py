"""`hz.fit_many`: a fit for each asset, patch or cohort."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Unpack

import pandas as pd
import pymc as pm

from hazardzoo.arrays import Seed
from hazardzoo.core.fit import Fit
from hazardzoo.core.fitting import FitOptions, Method
from hazardzoo.core.joint.model import as_joint
from hazardzoo.errors import ConvergenceWarning, HazardzooError, ModelWarning, listing, warn
from hazardzoo.jobs.executors import Executor, Failure
from hazardzoo.jobs.study import Folder, Study, report_failures
from hazardzoo.progress import progress
from hazardzoo.workflow.recipes import FitJob, Settings


class Fits(Mapping[Any, Any]):
    """The fits that succeeded, by name.

    Attributes
    ----------
    failures
        Why each of the others failed, by name.
    """

    def __init__(self, fits: dict[Any, Fit], failures: dict[Any, str]) -> None:
        self._fits, self.failures = fits, failures

    def __getitem__(self, name: Hashable) -> Any:
        if name in self.failures:
            raise KeyError(f"The fit {name!r} failed: {self.failures[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<{len(self)} fits: {listing(self)}; {len(self.failures)} failed>"

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Stack the fits' summaries, with each one's ``ok`` and its number of ``concerns``.

        Parameters
        ----------
        prob : float

        Returns
        -------
        DataFrame
            Indexed by ``fit`` and ``parameter``.

        Examples
        --------
        >>> import hazardzoo as hz
        >>> fits = hz.fit_many({"monthly": monthly.model}, "laplace")
        >>> fits.summary().index.names
        FrozenList(['fit', 'parameter'])
        """
        tables = []
        for fit in self.values():
            verdict = fit.diagnostics()
            tables.append(fit.summary(prob).assign(ok=verdict.ok, concerns=len(verdict.concerns)))
        names = [name for name, table in zip(self, tables, strict=True) for _ in table.index]
        table = pd.concat(tables)
        levels = [pd.Index(names, tupleize_cols=False), table.index]
        return table.set_axis(pd.MultiIndex.from_arrays(levels, names=["fit", "parameter"]))


def warn_of_unconverged(fits: Mapping[Any, Fit]) -> None:
    if poor := [name for name, fit in fits.items() if not fit.computation.ok]:
        warn(
            f"{len(poor)} of {len(fits)} fits failed their checks: {listing(poor)}. The first: "
            f"{' '.join(fits[poor[0]].computation.problems)}",
            ConvergenceWarning,
        )


def by_name(items: Any, what: str) -> dict[Any, Any]:
    """Read a dict, pairs such as a groupby gives, or a list, whose names are the positions."""
    if isinstance(items, Mapping):
        pairs = list(items.items())
    elif isinstance(items, Iterable) and not isinstance(items, str | pd.DataFrame):
        pairs = [x if isinstance(x, tuple) and len(x) == 2 else (i, x) for i, x in enumerate(items)]
    else:
        pairs = []
    if not pairs:
        raise HazardzooError(f"Give one or more {what}, as a dict by name or a list.")
    if len(dict(pairs)) < len(pairs):
        raise HazardzooError(f"Two of the {what} have the same name. Make the names distinct.")
    return dict(pairs)


def fit_many(
    models: Any,
    method: Method = "nuts",
    *,
    build: Callable[[Any], pm.Model] | None = None,
    executor: Executor = None,
    directory: Folder = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Unpack[FitOptions],
) -> Fits:
    """Fit many models side by side. One that fails is reported, and the others are kept.

    Parameters
    ----------
    models : dict, list or groupby
        Models by name; or, with `build`, whatever that takes.
    method : str
        As for `fit`.
    build : callable, optional
        Makes a model from each item, such as a group of rows or an asset's series.
    executor : int, distributed.Client or concurrent.futures.Executor, optional
        By default, a local process for each core. A number limits those; 1 stays in this process.
    directory : str or path, optional
        Where to keep each result as it finishes. The same call then resumes from them.
    random_seed : int or numpy.random.Generator, optional
        With a fit's name it decides that fit's draws, on any executor.
    progressbar : bool
    **options
        As for `fit`.

    Returns
    -------
    Fits
        A mapping from names to fits, with ``failures`` and ``summary()``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> fits = hz.fit_many(
    ...     hz.datasets.melanoma().groupby("sex"),
    ...     "laplace",
    ...     build=lambda rows: hz.survival(rows, "ulcer", time="time", event="died"),
    ...     executor=1,
    ...     random_seed=1,
    ... )
    >>> fits.summary().xs("ulcer", level="parameter")["mean"].round().tolist()
    [2.0, 1.0]
    """
    named, study = by_name(models, "models"), Study(executor, directory, random_seed, progressbar)
    jobs, failures = {}, {}
    with progress("Building models", len(named), show=progressbar) as bar:
        for name, item in named.items():
            bar.update()
            try:
                model = item if build is None else build(item)
            except Exception as error:
                failures[name] = Failure.of(error).message
                continue
            if not isinstance(model, pm.Model):
                raise HazardzooError(
                    f"{name!r} is a {type(model).__name__}, not a model. Pass models from a "
                    "factory, or `build` to make them."
                )
            model = as_joint(model)
            jobs[name] = FitJob(model, Settings.checked(model, method, options), study.seed(name))
    fits, failed = study.run("Fitting", jobs)
    report_failures(failures | failed, len(named))
    warn_of_unconverged(fits)
    if doubted := [name for name, fit in fits.items() if fit.diagnostics().concerns]:
        warn(
            f"{len(doubted)} of {len(fits)} fits raise concerns: {listing(doubted)}. The first: "
            f"{' '.join(fits[doubted[0]].diagnostics().concerns)}",
            ModelWarning,
        )
    return Fits(fits, failures | failed)
