"""Users' numbers on the copula scale: checked, and taken to logits and back."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_dvine.errors import DataError, SpecError, suggest
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.arrays import is_symbolic
from bayes_dvine.numerics.engine.kernel import as_float_tensor
from bayes_dvine.numerics.interval import REAL, Interval
from bayes_dvine.numerics.normal import logit_from_score, score_from_logit
from bayes_dvine.numerics.stable import expit, logit


def as_numbers(value: Any, what: str, error: type[ValueError] = DataError) -> Tensor:
    """Return a tensor or an array of doubles, with NaN for whatever stood for a missing value."""
    if is_symbolic(value):
        # The user will compile this graph, so PyTensor's backends must know the kernels.
        import_module("bayes_dvine.numerics.engine.backends")
        return as_float_tensor(value)
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "isna"):
            return np.array(value.astype("Float64").to_numpy(float, na_value=np.nan))
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as cause:
        raise error(f"{what} must be numbers, in an array or a tensor: {cause}") from cause


def where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Choose elementwise, among arrays or tensors. One number comes back as a scalar."""
    if not is_symbolic(condition) and np.all(condition) and not np.ndim(condition):
        return chosen
    if is_symbolic(condition, chosen, other):
        return pt.switch(condition, chosen, other)
    return np.asarray(np.where(condition, chosen, other))[()]


def is_missing(x: Tensor) -> Tensor:
    """Return where an array or a tensor is NaN."""
    return pt.isnan(x) if is_symbolic(x) else np.isnan(x)


def first_of(x: np.ndarray, faulty: np.ndarray) -> str:
    """Return the first faulty value of an array, with its index."""
    index = np.argwhere(faulty)[0].tolist()
    return f"{x[tuple(index)]:g}" + (f" at index {index}" if index else "")


class Scale(NamedTuple):
    """A way to write a probability."""

    points: Interval
    middle: float
    to_logit: Callable[[Tensor], Tensor]
    from_logit: Callable[[Tensor], Tensor]
    advice: str

    def checked(self, value: Any, what: str, *, ends: bool = False) -> Tensor:
        """Return the user's points. An array may hold NaN, but nothing off the scale."""
        x = as_numbers(value, what)
        allowed = self.points._replace(closed="low high") if ends else self.points
        if not is_symbolic(x) and (faulty := ~(allowed.holds(x) | np.isnan(x))).any():
            raise DataError(
                f"{what} must lie in {allowed}, but has {first_of(x, faulty)}. {self.advice}"
            )
        return x

    def logit(self, x: Tensor) -> Tensor:
        """Return the logits, with zero for any point that has none, to keep gradients finite."""
        return self.to_logit(where(self.points.holds(x), x, self.middle))


_SCALES = {
    "uniform": Scale(
        Interval(0, 1),
        0.5,
        logit,
        expit,
        'Divide ranks by n + 1, or pass normal scores with scale="normal", which also reach '
        "the tails where a probability rounds to 0 or 1.",
    ),
    "normal": Scale(REAL, 0.0, logit_from_score, score_from_logit, "Normal scores are finite."),
}


def scale_named(name: str) -> Scale:
    """Return the scale "uniform" or "normal"."""
    if not isinstance(name, str) or name not in _SCALES:
        raise SpecError(f"Unknown scale {name!r}. {suggest(name, _SCALES)}")
    return _SCALES[name]
