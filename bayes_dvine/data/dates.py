"""Dates in the spellings that people use."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from bayes_dvine.errors import DataError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = r"(?:(?:T|:|,? +)(?P<clock>\d\d?:\d\d.*))?"
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}{_CLOCK}")
_SPELLINGS = (
    re.compile(rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}"),
    _YEAR_LAST,
    re.compile(rf"(?:\w+, )?{_DAY}[-/ ]?{_MONTH},?[-/ ]?{_YEAR}{_CLOCK}", re.IGNORECASE),
    re.compile(rf"(?:\w+, )?{_MONTH}[- ]{_DAY}(?:, ?|[- ]){_YEAR}{_CLOCK}", re.IGNORECASE),
    re.compile(r"(?P<year>(?:19|20)\d\d)-(?P<month>0[1-9]|1[0-2])"),
    re.compile(rf"{_MONTH}[- ](?P<year>\d{{4}})", re.IGNORECASE),
)


def match_date(text: str) -> re.Match[str] | None:
    """Return the parts of `text` if it is spelled as a date."""
    return next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)


def detect_dayfirst(texts: Iterable[str]) -> bool | None:
    """Tell from dates such as 13/02/2024 whether the day comes first; None if they do not say."""
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match["a"]) > 12 for match in matches)
    month_first = any(int(match["b"]) > 12 for match in matches)
    if day_first != month_first:
        return day_first
    # No country writes the month first with dots.
    return True if matches and all(match["mark"] == "." for match in matches) else None


def parse_dates(texts: Sequence[str], column: str, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read the dates of a column. Those with a time zone are turned to UTC."""
    standard = [_standard_spelling(text, column, dayfirst) for text in texts]
    dates = pd.to_datetime(standard, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        dates = pd.to_datetime(standard, format="mixed", utc=True, errors="coerce")
    if dates.hasnans:
        text = texts[dates.isna().argmax()]
        raise DataError(f"Column {column!r} holds dates, but {text!r} is not one. Correct it.")
    return dates.tz_localize(None)


def _standard_spelling(text: str, column: str, dayfirst: bool | None) -> str:
    if (match := match_date(text)) is None:
        return ""
    parts = match.groupdict()
    if match.re is _YEAR_LAST:
        if dayfirst is None and int(parts["a"]) != int(parts["b"]):
            raise DataError(
                f"The dates in column {column!r}, such as {text!r}, do not settle whether the day "
                "or the month comes first. Pass dayfirst=True or dayfirst=False to read_table, "
                "or convert the column with pd.to_datetime."
            )
        day, month = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    else:
        day, month = parts.get("day", "1"), parts["month"]
    number = int(month) if month.isdigit() else _MONTHS.index(month.lower()) + 1
    if number > 12:
        return ""
    year = int(parts["year"])
    if year < 100:
        year += 1900 if year >= 69 else 2000
    return f"{year:04}-{number:02}-{int(day):02} {parts.get('clock') or ''}".strip()
