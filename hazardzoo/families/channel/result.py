"""The fit of a channel model: its checks, comparisons and plots."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hazardzoo.errors import HazardzooError
from hazardzoo.families.channel import checks, selection
from hazardzoo.families.channel.observations import SweepObservations
from hazardzoo.families.channel.plots import ChannelPlots
from hazardzoo.inference.diagnostics import Diagnostics
from hazardzoo.jobs.study import Folder, Seed, Study


class ChannelFit(ChannelPlots):
    """A fit of `hz.ion_channel`.

    The comparisons make the maximum likelihood or held-out fits that they need, so they give the
    same answer whichever method made this fit.
    """

    observations_class = SweepObservations

    def _check_family(self, report: Diagnostics) -> None:
        values = self.pooled_points(1000)
        if excess := checks.too_many_rates(self._structure, self.model.prior_table):
            (report.problems if self._structure.at_equilibrium else report.notes).append(excess)
        checks.check_levels(report, self._structure, values)
        if len(values) > 1:
            checks.check_dwell_times(report, self._structure, values)
            checks.check_rates(report, self._structure, values)

    def likelihood_ratio_test(
        self,
        simpler: Any,
        *,
        boundary: int | None = None,
        bootstrap: int = 0,
        executor: Any = None,
        directory: Folder = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> pd.Series:
        """Test a model nested in this one, by maximum likelihood.

        Parameters
        ----------
        simpler : Scheme, or a model or fit of the same sweeps
            Its states must keep their names in this fit's scheme.
        boundary : int, optional
            How many of the extra parameters are 0 under the simpler model. The default counts the
            new rates that leave its states.
        bootstrap : int
            How many data sets to simulate from the simpler model, and refit under both.
        executor, directory, random_seed, progressbar
            For those fits, as for `hz.fit_many`.

        Returns
        -------
        Series
            Both log likelihoods, ``statistic``, ``df``, ``boundary``, ``p_value`` from the
            mixture of chi-squares, and any ``bootstrap_p_value``.

        Examples
        --------
        >>> from hazardzoo.families.channel.example import example_fit
        >>> import hazardzoo as hz
        >>> equal = hz.Scheme("C <-> O", open="O", tied={"C -> O": "O -> C"})
        >>> test = example_fit().likelihood_ratio_test(equal)
        >>> print(test["df"], test["p_value"] < 0.001)
        1.0 True
        """
        null = selection.rival(self.model, simpler)
        return selection.likelihood_ratio(
            self.model,
            null,
            boundary,
            bootstrap,
            Study(executor, directory, random_seed, progressbar),
        )

    def detailed_balance_test(
        self,
        *,
        bootstrap: int = 0,
        executor: Any = None,
        directory: Folder = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> pd.Series:
        """Test detailed balance on every loop; the result is as for `likelihood_ratio_test`.

        Examples
        --------
        >>> loop_fit.detailed_balance_test()["p_value"]  # doctest: +SKIP
        """
        scheme, priors = self.model.scheme, self.model.prior_table
        free = scheme.with_detailed_balance(False)
        balanced = scheme if scheme.detailed_balance else scheme.with_detailed_balance(True)
        if len(free.parameters) == len(balanced.parameters):
            raise HazardzooError("The scheme has no loop that could be out of balance.")
        computed = [name for name in free.parameters if name not in balanced.parameters]
        if fixed := [name for name in computed if name in priors and priors[name].prior.is_fixed]:
            raise HazardzooError(
                f"{fixed[0]!r} is fixed, so balance cannot compute it. Fit the scheme with "
                "detailed_balance=[another rate of the loop], and test that fit."
            )
        models = (self.model.with_scheme(free), self.model.with_scheme(balanced))
        return selection.likelihood_ratio(
            *models, 0, bootstrap, Study(executor, directory, random_seed, progressbar)
        )

    def cross_validate(
        self,
        others: Mapping[str, Any],
        *,
        folds: int = 5,
        by: str | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Compare this model with others, nested or not, by how they predict held-out samples.

        Parameters
        ----------
        others : dict
            Schemes, models or fits of the same sweeps, by name. This model is "this fit".
        folds : int
        by : {"sweep", "block"}, optional
            Hold out whole sweeps (the default, if there are enough), or a stretch of each.
        progressbar : bool

        Returns
        -------
        DataFrame
            Best first: ``log_score``, its ``difference`` from the best with ``difference_se``,
            and the number of ``parameters``.

        Examples
        --------
        >>> from hazardzoo.families.channel.example import example_fit
        >>> import hazardzoo as hz
        >>> equal = hz.Scheme("C <-> O", open="O", tied={"C -> O": "O -> C"})
        >>> example_fit().cross_validate({"equal rates": equal}).index.tolist()
        ['this fit', 'equal rates']
        """
        if not isinstance(others, Mapping) or "this fit" in others:
            raise HazardzooError("`others` must be a dict by name, and 'this fit' is taken.")
        named = {"this fit": self.model, **others}
        models = {name: selection.rival(self.model, other) for name, other in named.items()}
        return selection.cross_validate(models, folds, by, progressbar)
