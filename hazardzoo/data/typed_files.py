"""Files that carry their columns' types: Parquet, Feather, Stata, SPSS, SAS and R."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.errors import DataError, listing, suggestion
from hazardzoo.extras import require

_READSTAT = {"dta": "dta", "sav": "sav", "por": "por", "sas7bdat": "sas7bdat", "xpt": "xport"}
_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}
FORMATS = ["parquet", "feather", *_READSTAT, "rds", "rdata"]


def read_typed(
    content: bytes, format: str, name: str | None, encoding: str | None, labels: bool
) -> pd.DataFrame:
    """Read a file of one of `FORMATS`."""
    if format in ("parquet", "feather"):
        require("pyarrow", "files")
        frame = getattr(pd, f"read_{format}")(io.BytesIO(content))
        return frame.reset_index(drop=not any(frame.index.names))
    if format in ("rds", "rdata"):
        return _read_r(content, format, name, encoding, labels)
    reader = getattr(require("pyreadstat", "files"), f"read_{_READSTAT[format]}")
    options = {} if encoding is None else {"encoding": encoding}
    frame, meta = reader(io.BytesIO(content), dates_as_pandas_datetime=True, **options)
    if labels:
        for column, names in meta.variable_value_labels.items():
            frame[column] = _labelled(frame[column], names)
    return frame


def _labelled(codes: pd.Series, names: dict[Any, str]) -> pd.Series:
    """Name the codes, unless only some have names, or they are 0/1, as an event must be."""
    if set(names) <= {0, 1} or not codes.dropna().isin(list(names)).all():
        return codes
    levels = list(dict.fromkeys(names[code] for code in sorted(names, key=_numbers_first)))
    return codes.map(names).astype(pd.CategoricalDtype(levels))


def _numbers_first(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code


def _read_r(
    content: bytes, format: str, name: str | None, encoding: str | None, labels: bool
) -> pd.DataFrame:
    rdata = require("rdata", "files")

    def floats(values: Any) -> Any:
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)

    def instants(values: Any, attributes: Any) -> Any:
        utc = pd.to_datetime(floats(values), unit="s", utc=True).round("us")
        zone = str(attributes.get("tzone", [""])[0])
        return utc.tz_convert(zone or "UTC").array

    def labelled(values: Any, attributes: Any) -> Any:
        codes, known = pd.Series(np.asarray(values)), attributes.get("labels")
        if not labels or not hasattr(known, "coords"):
            return codes.array
        names = map(str, known[known.dims[0]].values)
        return _labelled(codes, dict(zip(known.values.tolist(), names, strict=True))).array

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.to_datetime(floats(values), unit="D").array,
        "POSIXct": instants,
        "difftime": lambda values, attributes: (
            pd.to_timedelta(floats(values), unit=_R_UNITS[str(attributes["units"][0])]).array
        ),
        "haven_labelled": labelled,
    }
    with warnings.catch_warnings():
        # It warns of each class that falls back on its parent, as a tibble does on data.frame.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension|Unknown encoding")
        parsed = rdata.parser.parse_data(content, extension=".rds" if format == "rds" else ".rda")
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(key): table for key, table in objects.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        raise DataError("It holds no data frame. In R, save as.data.frame(x).")
    if name is None and len(tables) > 1:
        raise DataError(f"It holds the data frames {listing(tables, 20)}. Choose with `name`.")
    if name is not None and name not in tables:
        raise DataError(f"It holds no data frame {name!r}. {suggestion(name, tables)}")
    frame = tables[next(iter(tables)) if name is None else name]
    named = not all(str(row).isdecimal() for row in frame.index)
    return frame.rename_axis("row_names").reset_index(drop=not named)
