"""Means of clusters' terms with their intervals, widened where few clusters carry the weight."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from qinikit._engine.terms import Sums
from qinikit._errors import QiniError
from qinikit._types import Bools, Floats

#: Three times the number of effective clusters below which the normal interval stops covering.
#: tutorials/reference/uncertainty.md has the measurement.
FEW_CLUSTERS = 30


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error and confidence interval.

    Attributes
    ----------
    estimate, se, lower, upper : float
    level : float
        The interval's confidence level.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    level: float = field(repr=False)

    @property
    def p_value(self) -> float:
        """Two-sided, against a true value of 0. It is under 1 − `level` if the interval omits 0."""
        reach = self.estimate - self.lower if self.estimate > 0 else self.upper - self.estimate
        if reach <= 0:
            return 0.0 if self.estimate else 1.0
        return math.erfc(abs(self.estimate) / reach * normal_quantile(self.level) / math.sqrt(2))

    def __float__(self) -> float:
        return self.estimate

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return (
            f"{self.estimate:.4g} ({100 * self.level:g}% interval {self.lower:.4g} to "
            f"{self.upper:.4g}, se {self.se:.3g})"
        )


@dataclass(frozen=True, eq=False)
class Spread:
    """Estimates at several points."""

    mean: Floats
    se: Floats
    reach: Floats  # half the interval
    effective: Floats  # (Σ|term|)² / Σ term²: how many equal terms would weigh the same
    thin: Bools  # where the interval was widened
    blind: bool  # whether unseen outcome is among the reasons
    level: float
    one_more: Floats  # what one more typical cluster would add to the mean

    @property
    def mostly_thin(self) -> bool:
        """Thin at the last point, or at half of them. The first few points alone do not count."""
        return bool(self.thin[-1] or self.thin.mean() >= 0.5)

    def columns(self, name: str, scale: float = 1) -> dict[str, Floats]:
        mean, reach = self.mean * scale, self.reach * scale
        return {name: mean, "se": self.se * scale, "lower": mean - reach, "upper": mean + reach}

    def estimate(self, shift: float = 0, scale: float = 1, point: int = 0) -> Estimate:
        """One point. For a single number, the first is the only one."""
        parts = (self.mean + shift, self.se, self.reach)
        mean, se, reach = (float(part[point]) * scale for part in parts)
        return Estimate(mean, se, mean - reach, mean + reach, self.level)


def spread_of(
    sums: Sums,
    n: int,
    level: float,
    unseen: Any = 0.0,
    exact: Any = False,
    one_more: float | None = None,
) -> Spread:
    """`unseen` is from `support.unseen_outcome`; `exact` marks terms that are 0 by construction.

    `one_more` is judged from these sums, unless they are one point of a curve that has its own.
    """
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.total).all()):
        raise QiniError(
            "The weighted outcomes are too large to hold in a float. Either the clusters are far "
            'too large for this estimator (use estimator="additive"), or the outcome needs '
            "rescaling, or a propensity is next to 0 or 1."
        )
    if 0 < sums.magnitude.max() < 1e-140:
        raise QiniError("The outcome or cost is too close to 0 to be squared. Rescale it.")
    mean = sums.total / n
    se = np.sqrt(np.maximum(sums.squares - sums.total * mean, 0) / (n - 1) / n)
    effective = sums.magnitude * (sums.magnitude / np.where(sums.squares > 0, sums.squares, np.inf))
    blind = (unseen > se / 2) & ~np.asarray(exact)
    thin = blind | ((effective < FEW_CLUSTERS - 1e-6) & ~np.asarray(exact))
    reach = normal_quantile(level) * se
    if one_more is None:
        one_more = sums.squares.sum() / max(sums.magnitude.sum(), 1e-300) / n
    if thin.any():
        from scipy.special import stdtrit

        # Student's t, as if one more cluster had counted; then the outcome that went unseen.
        wide = stdtrit(effective + 2, (1 + level) / 2) * np.hypot(se, one_more) + unseen
        reach = np.where(thin, wide, reach)
    at_each = np.where(exact, 0.0, np.full(len(mean), one_more))
    return Spread(mean, se, reach, effective, thin, bool(blind.any()), level, at_each)


def spread_of_terms(
    terms: Floats, n: int, level: float, unseen: float = 0.0, one_more: float | None = None
) -> Spread:
    """The mean of n terms, of which the ones left out are 0."""
    return spread_of(Sums.of([terms[None, :]], 1), n, level, unseen, one_more=one_more)
