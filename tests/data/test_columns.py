import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from bayes_dvine import DataError, DataWarning
from bayes_dvine.data.columns import match_column
from tests.data.support import BY_VISIT, assert_same, build, cohort

pytestmark = pytest.mark.filterwarnings("error")


def days(table):
    return pd.to_timedelta(table.t, unit="D")


def dates(table):
    return pd.Timestamp("2020-01-20") + days(table)


FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.astype(
        {"arm": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "objects": lambda d: d.astype(object),
    "small integers": lambda d: d.astype({"id": "uint8", "t": "int16"}),
    "float ids": lambda d: d.astype({"id": float}),
    "text ids": lambda d: d.astype({"id": str}),
    "mixed ids": lambda d: d.assign(id=[str(x) if i % 2 else x for i, x in enumerate(d.id)]),
    "categories": lambda d: d.astype(dict.fromkeys(["id", "arm", "t", "y"], "category")),
    "unused categories": lambda d: d.assign(
        arm=pd.Categorical(d.arm, ["none", "control", "traité"]),
        id=pd.Categorical(d.id, range(20, 0, -1)),
    ),
    "decimals": lambda d: d.assign(x=[Decimal(str(x)) for x in d.x]),
    "response as text": lambda d: d.assign(y=[" NA" if y != y else f"{y} " for y in d.y]),
    "stray spaces": lambda d: d.assign(arm=d.arm + np.where(d.x > 0, " ", "")),
    "other case": lambda d: d.rename(columns=lambda name: f" {name.upper()}"),
    "numbered columns": lambda d: d.join(pd.DataFrame({0: d.x, 1: d.x})),
    "empty rows": lambda d: d.reindex(range(-2, 33)),
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "multi-level index": lambda d: d.set_index(["id", "t"]),
    "index and column": lambda d: d.set_index("id", drop=False),
    "durations": lambda d: d.assign(t=days(d)),
    "arrow durations": lambda d: d.assign(t=days(d).astype("duration[s][pyarrow]")),
    "dates": lambda d: d.assign(t=dates(d)),
    "dates in seconds": lambda d: d.assign(t=dates(d).astype("datetime64[s]")),
    "dates with a zone": lambda d: d.assign(t=dates(d).dt.tz_localize("Asia/Tokyo")),
    "date objects": lambda d: d.assign(t=dates(d).dt.date),
    "arrow dates": lambda d: d.assign(t=dates(d).dt.date.astype("date32[pyarrow]")),
    "periods": lambda d: d.assign(t=dates(d).dt.to_period("D")),
    "dates as text": lambda d: d.assign(t=dates(d).dt.strftime("%d/%m/%Y")),
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast({"arm": pl.Categorical}),
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_form_of_frame_gives_the_clean_panel(form):
    data, expected = FRAMES[form](cohort().iloc[::-1]), build(cohort())
    before = copy.deepcopy(data)
    panel = build(data)
    assert_same(panel, expected)
    assert_same(panel.for_prediction(data), expected)
    assert_same(build(panel.table), expected)
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, before)
        assert panel.index.equals(data.index)


def test_polars_categories_have_no_order_but_an_enum_has():
    words = ["screening", "randomised", "discharge", "follow-up"]
    table = cohort().assign(
        month=lambda d: d.month.map(dict(zip([0, 6, 12, 24], words, strict=True)))
    )
    frame = pl.from_pandas(table.iloc[::-1])
    panel = build(frame.cast({"month": pl.Enum(words)}), layout=BY_VISIT)
    assert panel.visit_labels == tuple(words)
    with pytest.raises(DataError, match="no evident order"):
        build(frame.cast({"month": pl.Categorical}), layout=BY_VISIT)


def test_long_ids_are_not_rounded_together():
    table = cohort().assign(id=lambda d: (d.id + 2**60).astype("Int64")).reindex(range(31))
    assert list(build(table).subjects) == [2**60 + i for i in range(1, 13)]


def test_numbers_held_as_text_are_announced_unless_they_are_categories():
    with pytest.warns(DataWarning, match="'x' holds numbers as text"):
        assert_same(build(cohort().astype({"x": str})), build(cohort()))
    assert_same(
        build(cohort().astype({"month": str}), "y ~ C(month)"), build(cohort(), "y ~ C(month)")
    )


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_flags_are_zero_and_one(dtype):
    table = cohort().assign(flag=lambda d: (d.id > 6).astype(dtype))
    assert_array_equal(build(table, "y ~ flag").matrix("mean")[:, 0, 1], [0] * 6 + [1] * 6)


def test_an_exact_name_wins_and_a_doubtful_one_is_refused():
    assert match_column("Age", ["age", "Age"]) == "Age"
    assert match_column("log_lvmi", ["lvmi", " Log LVMI"]) == " Log LVMI"
    with pytest.raises(DataError, match="any of the columns 'age', 'Age'"):
        match_column("AGE", ["age", "Age"])
