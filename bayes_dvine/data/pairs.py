"""Covariates of the pairs of consecutive visits, for a regression on their dependence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dvine.data.columns import listing
from bayes_dvine.data.design import Design
from bayes_dvine.data.layout import Placement
from bayes_dvine.data.variables import Terms
from bayes_dvine.errors import DataError


@dataclass(frozen=True, eq=False)
class PairDesign(Design):
    """A design with a row per subject and first-tree edge: `gap`, and subject-level terms."""


def learn_pairs(
    terms: Terms, rows: pd.DataFrame, placed: Placement, time: np.ndarray, observed: np.ndarray
) -> tuple[PairDesign, np.ndarray]:
    """Learn from the pairs that were measured, and code all that are known."""
    pairs, known = _pair_rows(terms, rows, placed, time)
    measured = (observed[:, :-1] & observed[:, 1:]).ravel()
    if not measured.any():
        raise DataError(f"No subject has two consecutive visits to fit {terms.formula!r} on.")
    design, matrix = PairDesign.learn_and_code(terms, pairs, measured, known)
    return design, matrix.reshape(len(time), time.shape[1] - 1, len(design.columns))


def code_pairs(
    design: Design, rows: pd.DataFrame, placed: Placement, time: np.ndarray
) -> np.ndarray:
    """Code the pairs of new rows."""
    pairs, known = _pair_rows(design.terms, rows, placed, time)
    matrix = np.full((len(pairs), len(design.columns)), np.nan)
    matrix[known] = design.apply(pairs[known])
    return matrix.reshape(len(time), time.shape[1] - 1, len(design.columns))


def _pair_rows(
    terms: Terms, rows: pd.DataFrame, placed: Placement, time: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row per subject and edge, and which of them are complete."""
    values = rows[list(terms.columns)]
    complete = values.notna().all(axis="columns").to_numpy()
    values, subject = values[complete], placed.subject[complete]
    for name, column in values.items():
        codes = pd.factorize(column)[0]
        if (varies := (subject[1:] == subject[:-1]) & (codes[1:] != codes[:-1])).any():
            raise DataError(
                f"{name!r} in {terms.formula!r} varies within subject "
                f"{listing(placed.subjects[np.unique(subject[1:][varies])])}. Besides `gap`, a "
                "formula for tau takes only covariates that are constant within a subject."
            )
    first = np.searchsorted(subject, np.arange(len(time)))
    pairs = values.iloc[first.repeat(time.shape[1] - 1)]
    if terms.derived:
        pairs = pairs.assign(gap=np.diff(time).ravel())
    return pairs, pairs.notna().all(axis="columns").to_numpy()
