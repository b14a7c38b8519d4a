"""Intraday exchange rates."""

from importlib.resources import files

import pandas as pd


def usdchf() -> pd.Series:
    """Load 62,496 half-hourly prices of the US dollar in Swiss francs, April 1996 to March 2001.

    From Rmetrics: ``USDCHF`` in Debian's ``r-cran-timeseries`` 4021.105-2, under GPL (>= 2).

    Returns
    -------
    Series
        Indexed by time in Zurich, with 48 prices on each of 1,302 weekdays.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> len(hz.datasets.usdchf())
    62496
    """
    with (files(__package__) / "usdchf.csv.xz").open("rb") as file:
        table = pd.read_csv(file, compression="xz")
    # Times are stored as steps, the first from the Unix epoch, since those compress well.
    times = pd.to_datetime(table["seconds_since_last"].cumsum().to_numpy(), unit="s", utc=True)
    index = times.tz_convert("Europe/Zurich").rename("time")
    return pd.Series(table["price"].to_numpy(), index, name="price")
