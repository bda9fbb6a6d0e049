"""The share of a regression's coefficients in the adjusted BIC."""

import numpy as np

from bayes_dvine.data.panel import Panel

_RANK_TOLERANCE = 1e-11


def design_penalty(panel: Panel, design: np.ndarray, shared: str) -> float:
    """Weight each rank that an (n, d, p) design gains at visit j by the subjects who reach j.

    With `shared="measurements"`, what later visits inform too is weighted by the measurements from
    visit j on. Ranks, unlike columns, do not depend on how a formula is coded.
    """
    observed = panel.observed
    visits = np.nonzero(observed)[1]
    basis = np.linalg.qr(design[observed])[0]
    grams = [basis[visits == j].T @ basis[visits == j] for j in range(observed.shape[1])]
    everything = np.sum(grams, axis=0)

    def rank(gram: np.ndarray) -> int:
        return int((np.linalg.eigvalsh(gram) > _RANK_TOLERANCE).sum())

    lengths, penalty, before = panel.lengths, 0.0, 0
    for j, so_far in enumerate(np.cumsum(grams, axis=0)):
        gained = rank(so_far) - before
        before += gained
        own = gained if shared == "subjects" else rank(everything) - rank(everything - grams[j])
        penalty += own * np.log((lengths > j).sum()) + (gained - own) * np.log((visits >= j).sum())
    return float(penalty)


def constant_penalty(panel: Panel, shared: str) -> float:
    """Return the weight of one parameter that all visits share."""
    return float(np.log(len(panel.subjects) if shared == "subjects" else panel.observed.sum()))
