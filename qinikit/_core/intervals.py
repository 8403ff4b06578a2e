"""Means of clusters' terms with their intervals, widened where the normal one would fail."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats
from qinikit._core.bias import Bias
from qinikit._core.terms import Sums
from qinikit._core.variance import Sampling
from qinikit._errors import QiniError

#: Three times the number of effective clusters below which the normal interval stops covering.
#: tutorials/reference/uncertainty.md has the measurement.
FEW_CLUSTERS = 30

#: The skewness of a mean at which the normal interval's coverage falls below 93%, on the same page.
MOST_SKEW = 0.25


ANYTHING = (-math.inf, math.inf)


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def student_quantile(freedom: Any, level: float) -> Any:
    from scipy.special import stdtrit

    return stdtrit(freedom, (1 + level) / 2)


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
        half_width = self.estimate - self.lower if self.estimate > 0 else self.upper - self.estimate
        if half_width <= 0:
            return 0.0 if self.estimate else 1.0
        return math.erfc(
            abs(self.estimate) / half_width * normal_quantile(self.level) / math.sqrt(2)
        )

    @property
    def includes_zero(self) -> bool:
        """Whether the interval holds 0, so that the data cannot tell the sign."""
        return self.lower <= 0 <= self.upper

    def __float__(self) -> float:
        return self.estimate

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __repr__(self) -> str:
        if math.isnan(self.estimate):
            return "not identified by this design"
        if math.isinf(self.upper):
            return (
                f"unknown, as the data contradict the design (by the formula, {self.estimate:.4g})"
            )
        return (
            f"{self.estimate:.4g} ({100 * self.level:g}% interval {self.lower:.4g} to "
            f"{self.upper:.4g}, se {self.se:.3g})"
        )


@dataclass(frozen=True)
class TailShape:
    """How the terms depart from normal. All points of a curve share one judgement of this."""

    one_more: float  # what one more typical cluster would add to the mean
    skew: float  # the size of the mean's skewness

    @staticmethod
    def of(sums: Sums, figure: Sums, n: int) -> "TailShape":
        """Judge the tails from the sums at all points, and from those of one figure, such as the
        area.
        """
        assert figure.cubes is not None
        with np.errstate(all="ignore"):  # intervals_of refuses what overflowed
            one_more = sums.squares.sum() / max(sums.magnitude.sum(), 1e-300) / n
            mean, squares = figure.total[0] / n, figure.squares[0]
            second = squares - n * mean**2
            skew = abs(figure.cubes[0] - 3 * mean * squares + 2 * n * mean**3) / second**1.5
        return TailShape(
            float(one_more), float(skew) if second > 1e-8 * squares and skew < 2 else 0.0
        )

    @property
    def skewed(self) -> bool:
        return self.skew > MOST_SKEW


@dataclass(frozen=True, eq=False)
class Intervals:
    """Estimates at several points."""

    mean: Floats
    se: Floats
    level: float
    half_width: Floats  # half the interval, before any jump
    allowance: Floats  # for bias; it adds to `se` in squares
    jump_margins: Floats  # (2, points): what a jump could add below, and above
    possible: tuple[float, float]  # the lowest and highest that the truth could be
    effective: Floats  # (Σ|term|)² / Σ term²: how many equal terms would weigh the same
    too_few: Bools  # where too few clusters carry the weight
    few_events: Bools  # where that is because a rare outcome has few events in one arm
    poor_overlap: bool  # whether poor overlap is among the reasons
    tails: TailShape

    @property
    def widened(self) -> Bools:
        return self.too_few | (self.tails.skewed & (self.se > 0))

    @property
    def unreliable(self) -> bool:
        """Whether the usual interval fails on enough of the curve to warn of it."""
        return self.mostly_too_few or self.tails.skewed

    @property
    def mostly_too_few(self) -> bool:
        """Thin at the last point, or at half of them. The first few points alone do not count."""
        too_few = self.too_few[~np.isnan(self.mean)]
        return bool(len(too_few) and (too_few[-1] or too_few.mean() >= 0.5))

    def limits(self, down: Any = None, up: Any = None) -> Floats:
        """(2, points): the intervals' ends, from `half_width` or from other margins."""
        down, up = (self.half_width if margin is None else margin for margin in (down, up))
        lower = self.mean - np.hypot(down, self.jump_margins[0])
        upper = self.mean + np.hypot(up, self.jump_margins[1])
        least, most = self.possible
        return np.clip([lower, upper], np.minimum(least, self.mean), np.maximum(most, self.mean))

    def columns(self, name: str, scale: float = 1) -> dict[str, Floats]:
        lower, upper = self.limits() * scale
        return {name: self.mean * scale, "se": self.se * scale, "lower": lower, "upper": upper}

    def estimate(self, scale: float = 1, point: int = 0) -> Estimate:
        """The estimate at one point. Intervals of a single figure have only the first."""
        mean, se, lower, upper = (float(x[point]) for x in self.columns("", scale).values())
        return Estimate(mean, se, lower, upper, self.level)


def refuse_overflow(sums: Sums) -> None:
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.total).all()):
        raise QiniError(
            "The weighted outcomes are too large to hold in a float. Either the clusters are far "
            'too large for this estimator (use estimator="additive"), or the outcome needs '
            "rescaling, or a propensity is next to 0 or 1."
        )
    if 0 < sums.magnitude.max() < 1e-140:
        raise QiniError("The outcome or cost is too close to 0 to be squared. Rescale it.")


def intervals_of(
    sums: Sums,
    sampling: Sampling,
    tails: TailShape,
    unseen: Any,
    bias: Bias | None,
    possible: tuple[float, float],
    identified: Any = True,
    exact: Any = False,
    one_event: Any = 0.0,
) -> Intervals:
    """The arguments from `unseen` on are fields of `Curve`, for these figures."""
    refuse_overflow(sums)
    level = sampling.level
    mean, se = sums.total / sampling.n, np.sqrt(sampling.variance(sums))
    effective = sums.magnitude * (sums.magnitude / np.where(sums.squares > 0, sums.squares, np.inf))
    uncertain = ~np.asarray(exact) & identified
    # Centring gives every cluster a term, but a rare outcome's error rests on the events in the
    # smaller arm. This is about their number.
    with np.errstate(all="ignore"):
        events = np.where(one_event > 0, (se / one_event) ** 2, np.inf)
    effective, few_events = np.minimum(effective, events), (events < FEW_CLUSTERS) & uncertain
    poor_overlap = (unseen > se / 2) & uncertain
    too_few = poor_overlap | ((effective < FEW_CLUSTERS - 1e-6) & uncertain)
    allowance, jump_margins = np.zeros(len(se)), np.zeros((2, len(se)))
    if bias is not None:
        allowance, jump_margins = bias.allowance(se) * uncertain, bias.jump_margins() * uncertain
    z, error = normal_quantile(level), np.hypot(se, allowance)
    half_width = z * error
    if sampling.units < math.inf:
        half_width = student_quantile(max(sampling.units - 1, 1), level) * error
    if tails.skewed:
        # Twice the Edgeworth correction to t: a sample that lacks its tail understates the skew.
        half_width = half_width + tails.skew * (2 * z**2 + 1) / 3 * se
    if too_few.any():
        # Student's t, as if one more cluster had counted; then the outcome that went unseen.
        noise = np.hypot(se, np.maximum(tails.one_more, one_event))
        wide = np.hypot(student_quantile(effective + 2, level) * noise, z * allowance) + unseen
        half_width = np.where(too_few, np.maximum(wide, half_width), half_width)
    if not sampling.valid:
        half_width, possible = np.where(exact, 0, np.full(len(se), np.inf)), ANYTHING
    mean, se, half_width = (np.where(identified, x, np.nan) for x in (mean, se, half_width))
    why_wide = effective, too_few, few_events, bool(poor_overlap.any()), tails
    return Intervals(mean, se, level, half_width, allowance, jump_margins, possible, *why_wide)
