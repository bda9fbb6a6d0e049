"""A DataFrame as a netCDF group, and back, with its dtypes, category order and index."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dvine.data.columns import is_labels

_TIME_TYPES = [
    f"{kind}64[{unit}]" for kind in ("datetime", "timedelta") for unit in ("s", "ms", "us", "ns")
]


def pack_table(table: pd.DataFrame) -> xr.Dataset:
    """Return numbered variables, since netCDF refuses many a name that a column may have."""
    index = table.index
    levels = [] if index.identical(pd.RangeIndex(len(index))) else range(index.nlevels)
    named = {f"column_{k}": table.iloc[:, k] for k in range(table.shape[1])}
    named |= {f"index_{k}": index.get_level_values(k).to_series() for k in levels}
    variables = {}
    for key, column in named.items():
        attrs: dict[str, Any] = {} if column.name is None else {"long_name": str(column.name)}
        if is_labels(column):
            variables[f"{key}_labels"] = _variable(f"{key}_label", column.cat.categories, {})
            attrs["ordered"] = int(column.cat.ordered)
            column = column.cat.codes
        variables[key] = _variable("row", column, attrs)
    return xr.Dataset(variables)


def _variable(dimension: str, values: Any, attrs: dict[str, Any]) -> xr.Variable:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    array = values.to_numpy()
    if str(array.dtype) in _TIME_TYPES:
        return xr.Variable(dimension, array.view(np.int64), attrs | {"holds": str(array.dtype)})
    if array.dtype.kind not in "bfiu":
        array = np.array([str(value) for value in array], dtype=str)
    return xr.Variable(dimension, array, attrs)


def unpack_table(group: xr.Dataset) -> pd.DataFrame:
    """Invert `pack_table`."""
    columns, levels = (_numbered(group, stem) for stem in ("column", "index"))
    table = pd.DataFrame({column.name: column for column in columns})
    if levels:
        table.index = pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])
    return table


def _numbered(group: xr.Dataset, stem: str) -> list[pd.Series]:
    columns: list[pd.Series] = []
    while (key := f"{stem}_{len(columns)}") in group:
        values, attrs = _values(group[key]), group[key].attrs
        if "ordered" in attrs:
            labels = _values(group[f"{key}_labels"])
            values = pd.Categorical.from_codes(values, labels, ordered=bool(attrs["ordered"]))
        columns.append(pd.Series(values, name=attrs.get("long_name")))
    return columns


def _values(variable: xr.DataArray) -> Any:
    array, holds = variable.to_numpy(), variable.attrs.get("holds")
    return array.view(holds) if holds in _TIME_TYPES else array
