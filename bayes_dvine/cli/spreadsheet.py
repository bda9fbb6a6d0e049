"""CSV in which users' text cannot become a formula when a spreadsheet opens it."""

import csv
import re
from typing import Any

import pandas as pd

# Where commas are decimal marks, a spreadsheet starts a new cell at a semicolon or tab too.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def to_csv(table: pd.DataFrame) -> str:
    """Return a table without its index. Text is quoted, and numbers are not."""
    safe = table.apply(
        lambda column: (
            column if column.dtype.kind in "bfiumM" else column.astype(object).map(_as_text)
        )
    )
    return safe.rename(columns=_as_text).to_csv(
        index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )


def _as_text(value: Any) -> Any:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", value)
