"""The rule that a decision deploys: a threshold, and what to do with the units that tie at it."""

import math
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Decimal

from qinikit._display.words import percent
from qinikit._engine.upgrades import FREE

#: A threshold with no more digits than this is printed as it is.
_SHORT = 6
#: A continuous score is cut inside one unit. Below this share of all units, the rule omits that.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Rule:
    threshold: float
    tie_share: float
    below: float = -math.inf  # the next lower score; the threshold itself if that is not known
    ranked: str = "scores"  # what the threshold applies to
    tied: float = 1.0  # the share of the whole ranking that is at the threshold

    @property
    def cut(self) -> str:
        """The threshold, in as few digits as select the very same units."""
        if abs(self.threshold) == FREE:
            return "free" if self.threshold > 0 else "any"
        threshold = self.threshold
        if not self._is_short and self.below < threshold:
            exact = Decimal(repr(threshold))
            for digits in range(4, 16):
                last_place = Decimal(1).scaleb(exact.adjusted() - digits + 1)
                short = float(exact.quantize(last_place, ROUND_FLOOR))
                if self.below / 2 + threshold / 2 < short <= threshold:
                    return repr(short).removesuffix(".0")
        return repr(threshold).removesuffix(".0")

    @property
    def _is_short(self) -> bool:
        whole = isinstance(self.threshold, int)
        return whole or float(f"{self.threshold:.{_SHORT}g}") == self.threshold

    def __str__(self) -> str:
        """It follows the word "treat"."""
        share = percent(self.tie_share)
        if self.threshold == FREE:  # units that cost nothing come first if their score is positive
            if not self.tie_share:
                return "nothing"
            return f"{'' if self.tie_share == 1 else f'{share} of '}whatever is free and helps"
        if self.threshold == -FREE:  # and last if it is negative
            if self.tie_share == 1:
                return "every unit"
            return f"every unit, but only {share} of those that are free and score below 0"
        if self.tie_share == 1:
            return f"{self.ranked} of {self.cut} and up"
        if self._is_short:
            tied = f", and {share} of those at it" if self.tie_share else ""
            return f"{self.ranked} above {self.cut}{tied}"
        if not self.tie_share:  # only the origin has none of its ties
            return "nothing"
        rule = f"{self.ranked} of {self.cut} and up"
        if self.tied < _NEGLIGIBLE:
            return rule
        return f"{rule}, but only {share} of those at the lowest one"
