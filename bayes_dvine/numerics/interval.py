"""A range of real numbers."""

from math import inf
from typing import Any, NamedTuple


class Interval(NamedTuple):
    """The numbers between two ends. `closed` names an end that belongs: "low" or "high"."""

    low: float = -inf
    high: float = inf
    closed: str = ""

    def holds(self, x: Any) -> Any:
        """Return whether x, a number, an array or a tensor, lies inside."""
        above = x >= self.low if "low" in self.closed else x > self.low
        return above & (x <= self.high if "high" in self.closed else x < self.high)

    def within(self, other: "Interval") -> "Interval":
        """Return the part of this interval that lies in the other."""
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def inner(self) -> "Interval":
        """Return the interval less a sliver at each finite end, for an optimiser to stay in."""
        width = self.high - self.low
        low, high = (1e-6 * (width if width < inf else abs(end)) for end in self[:2])
        return Interval(
            self.low + low if low < inf else -inf, self.high - high if high < inf else inf
        )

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
