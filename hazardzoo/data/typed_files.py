"""Files that carry their columns' types: Parquet, Feather, Stata, SPSS, SAS and R."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from hazardzoo.data.columns import label
from hazardzoo.errors import DataError, DataWarning, listing, suggestion, warn
from hazardzoo.extras import require

_READSTAT = {"dta": "dta", "sav": "sav", "por": "por", "sas7bdat": "sas7bdat", "xpt": "xport"}
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_EPOCH = np.datetime64("1970-01-01")
FORMATS = ["parquet", "feather", *_READSTAT, "rds", "rdata"]


def read_typed(
    content: bytes,
    format: str,
    name: str | None,
    encoding: str | None,
    labels: bool,
    absent: set[str],
) -> pd.DataFrame:
    """Read a file of one of `FORMATS`. Codes or labels in `absent` mean missing."""
    if format in ("parquet", "feather"):
        require("pyarrow", "files")
        frame = getattr(pd, f"read_{format}")(io.BytesIO(content))
        return frame.reset_index(drop=not any(frame.index.names))
    if format in ("rds", "rdata"):
        return _read_r(content, format, name, encoding, labels, absent)
    # This format counts no rows, but is written in records of 80 bytes.
    if format == "xpt" and len(content) % 80:
        raise DataError("It is cut short, or is not a SAS transport file. Copy it again.")
    # The reader would take a second table's bytes for further rows of the first.
    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export the one that you need by itself.")
    reader = getattr(require("pyreadstat", "files"), f"read_{_READSTAT[format]}")
    options = {} if encoding is None else {"encoding": encoding}
    frame, meta = reader(io.BytesIO(content), dates_as_pandas_datetime=True, **options)
    if labels:
        for column, names in meta.variable_value_labels.items():
            frame[column] = _labelled(frame[column], names, absent)
    return frame


def _labelled(codes: pd.Series, names: dict[Any, str], absent: set[str]) -> pd.Series:
    """Name the codes, unless only some have names, or they are 0/1, as an event must be."""
    unwanted = [code for code in names if {label(code), label(names[code])} & absent]
    codes = codes.mask(codes.isin(unwanted))
    names = {code: name for code, name in names.items() if code not in unwanted}
    if set(names) <= {0, 1}:
        return codes
    if not codes.dropna().isin(list(names)).all():
        if used := [f"{label(c)} ({name})" for c, name in names.items() if (codes == c).any()]:
            column = "A column" if codes.name is None else f"Column {codes.name!r}"
            warn(
                f"{column} has labels for only some of its values, so it keeps its codes: "
                f"{', '.join(used[:8])}. List any that mean missing in `na_values`, or pass "
                "labels=False to confirm.",
                DataWarning,
            )
        return codes
    levels = list(dict.fromkeys(names[code] for code in sorted(names, key=_numbers_first)))
    return codes.map(names).astype(pd.CategoricalDtype(levels))


def _numbers_first(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code


def _read_r(
    content: bytes,
    format: str,
    name: str | None,
    encoding: str | None,
    labels: bool,
    absent: set[str],
) -> pd.DataFrame:
    rdata = require("rdata", "files")

    def floats(values: Any) -> Any:
        numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        # R's NA is a signalling NaN, which arithmetic warns of.
        return np.where(np.isnan(numbers), np.nan, numbers)

    def lasting(values: Any, unit: str) -> Any:
        return np.round(floats(values) * _R_SECONDS[unit] * 1e6).astype("timedelta64[us]")

    def instants(values: Any, attributes: Any) -> Any:
        utc = pd.DatetimeIndex(_EPOCH + lasting(values, "secs"), tz="UTC")
        zone = str(attributes.get("tzone", [""])[0])
        return utc.tz_convert(zone or "UTC").array

    def labelled(values: Any, attributes: Any) -> Any:
        codes, known = pd.Series(np.asarray(values)), attributes.get("labels")
        if not labels or not hasattr(known, "coords"):
            return codes.array
        names = map(str, known[known.dims[0]].values)
        return _labelled(codes, dict(zip(known.values.tolist(), names, strict=True)), absent).array

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: _EPOCH + lasting(values, "days"),
        "POSIXct": instants,
        "difftime": lambda values, attributes: pd.array(
            lasting(values, str(attributes["units"][0]))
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
