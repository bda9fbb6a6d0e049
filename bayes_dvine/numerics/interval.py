"""A range of real numbers."""

from math import inf
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    """The numbers between two ends. `closed` says which ends belong to it: "low", "high" or none."""

    low: float = -inf
    high: float = inf
    closed: str = ""

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Return whether x, an array or a tensor, lies inside."""
        above = x >= self.low if "low" in self.closed else x > self.low
        return above & (x <= self.high if "high" in self.closed else x < self.high)

    def __str__(self) -> str:
        opening, closing = (
            "[" if "low" in self.closed else "(",
            "]" if "high" in self.closed else ")",
        )
        return f"{opening}{self.low:g}, {self.high:g}{closing}"


REAL = Interval()
POSITIVE = Interval(0)
FROM_ONE = Interval(1, closed="low")
UP_TO_ONE = Interval(0, 1, closed="high")
