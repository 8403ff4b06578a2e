"""The intervals of means of clusters' terms, widened where the normal one would fail."""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats
from qinikit._core.terms import Sums
from qinikit._core.variance import Sampling
from qinikit._errors import QiniError

#: Three times the number of effective clusters below which the normal interval stops covering.
#: tutorials/reference/uncertainty.md has the measurement.
FEW_CLUSTERS = 30
#: The same for small strata, whose intervals use Student's t already.
FEW_STRATA = 10

#: The skewness of a mean at which the normal interval's coverage falls below 93%, on the same page.
MOST_SKEW = 0.25

ANYTHING = (-math.inf, math.inf)


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def student_quantile(freedom: Any, z: Any) -> Any:
    """The point of Student's t that has the same tail as the normal's z."""
    from scipy.special import ndtr, stdtrit

    return -stdtrit(freedom, ndtr(-z))


def two_sided_p(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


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
    #: Works out the p-value. With none, the interval is taken to be a normal one.
    _p_value: InitVar[Callable[[], float] | None] = field(default=None, kw_only=True)

    def __post_init__(self, _p_value: Callable[[], float] | None) -> None:
        object.__setattr__(self, "_p_value", _p_value)

    @property
    def p_value(self) -> float:
        """Two-sided, against a true value of 0. It is under 1 − `level` if the interval omits 0."""
        margin = self.estimate - self.lower if self.estimate > 0 else self.upper - self.estimate
        if math.isnan(margin):
            return math.nan
        if self._p_value is not None:  # type: ignore[attr-defined]
            p, alpha = self._p_value(), 1 - self.level  # type: ignore[attr-defined]
            return max(p, alpha) if self.includes_zero else min(p, math.nextafter(alpha, 0))
        if margin <= 0:
            return 0.0 if self.estimate else 1.0
        return two_sided_p(self.estimate / margin * normal_quantile(self.level))

    @property
    def includes_zero(self) -> bool:
        """Whether the interval holds 0, so that the data cannot tell the sign."""
        return self.lower <= 0 <= self.upper

    def __float__(self) -> float:
        return self.estimate

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __repr__(self) -> str:
        if math.isinf(self.se):
            return "unknown: the data cannot tell, as the ratio's denominator may be 0"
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


def rescaled(estimate: Estimate, factor: float) -> Estimate:
    """An estimate times a known number."""
    lower, upper = sorted((factor * estimate.lower, factor * estimate.upper))
    figures = factor * estimate.estimate + 0.0, abs(factor) * estimate.se, lower + 0.0, upper + 0.0
    return Estimate(*figures, estimate.level, _p_value=estimate._p_value)  # type: ignore


def spanning(first: Estimate, second: Estimate) -> Estimate:
    """The first estimate, with an interval that also holds that of the second."""
    lower, upper = min(first.lower, second.lower), max(first.upper, second.upper)
    p_value = partial(_larger_p_value, first, second)
    return Estimate(first.estimate, first.se, lower, upper, first.level, _p_value=p_value)


def _larger_p_value(first: Estimate, second: Estimate) -> float:
    return max(first.p_value, second.p_value) if first.estimate * second.estimate > 0 else 1.0


def known_exactly(value: float, level: float) -> Estimate:
    return Estimate(value, 0.0, value, value, level)


def effective_clusters(sums: Sums) -> Floats:
    """(Σ|term|)² / Σ term²: how many equal terms would weigh the same."""
    return sums.magnitude * (sums.magnitude / np.where(sums.squares > 0, sums.squares, np.inf))


def heavy_weight(powers: Floats) -> Floats:
    """The typical weight in the arm whose weights are the heavier, from Σω² and Σω⁴."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sqrt(powers[1] / powers[0]), posinf=0)


@dataclass(frozen=True)
class TailShape:
    """How the terms depart from normal. All points of a curve share one judgement of this."""

    one_more: float  # what one more typical cluster would add to the mean
    skew: float  # the size of the mean's skewness

    @staticmethod
    def of(sums: Sums, figure: Sums, sampling: Sampling) -> "TailShape":
        """Judge the tails from the sums at all points, and from those of one figure, such as the
        area.
        """
        assert figure.cubes is not None
        n = sampling.strata or sampling.n
        with np.errstate(all="ignore"):  # an overflow is refused with the intervals
            one_more = sums.squares.sum() / max(sums.magnitude.sum(), 1e-300) / sampling.n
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
    """Estimates at several points. `margins_at` is the one place that sets an interval's reach."""

    unclipped: Floats  # the means, which may lie outside what is possible
    se: Floats
    sampling: Sampling
    uncertain: Bools  # where a figure is identified, and not 0 by construction
    allowances: Floats  # (2, points): for bias, below and above; each adds to `se` in squares
    overlap_bias_bound: Floats
    one_event: Floats  # what one more event of a rare outcome could add
    effective_terms: Floats  # by `effective_clusters`
    tails: TailShape
    possible: Floats  # (2, points): the lowest and the highest that the truth could be

    @cached_property
    def mean(self) -> Floats:
        finite = np.isfinite(self.possible).all(axis=0)
        return np.where(finite, np.clip(self.unclipped, *self.possible), self.unclipped)

    @property
    def level(self) -> float:
        return self.sampling.level

    @cached_property
    def allowance(self) -> Floats:
        return self.allowances.max(axis=0)

    # Where the normal interval would fail.

    @cached_property
    def _events(self) -> Floats:
        """Centring gives every cluster a term, but a rare outcome's error rests on the events in
        the smaller arm. This is about their number."""
        with np.errstate(all="ignore"):
            return np.where(self.one_event > 0, (self.se / self.one_event) ** 2, np.inf)

    @cached_property
    def effective(self) -> Floats:
        """How many clusters, or events, carry the weight."""
        return np.fmin(self.effective_terms, self._events)

    @cached_property
    def few_events(self) -> Bools:
        return (self._events < FEW_CLUSTERS) & self.uncertain

    @cached_property
    def _poorly_matched(self) -> Bools:
        return (self.overlap_bias_bound > self.se / 2) & self.uncertain

    @property
    def poor_overlap(self) -> bool:
        return bool(self._poorly_matched.any())

    @cached_property
    def too_few(self) -> Bools:
        """Where too few clusters carry the weight, for any of those reasons."""
        least = FEW_STRATA if self.sampling.strata else FEW_CLUSTERS
        few_terms = (self.effective_terms < least - 1e-6) & self.uncertain
        return self._poorly_matched | self.few_events | few_terms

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

    # The intervals.

    def margins_at(self, z: Any, at: Any = slice(None)) -> Floats:
        """(2, points): the reach below and above, at the level whose normal quantile is z."""
        se, allowances, too_few = self.se[at], self.allowances[:, at], self.too_few[at]
        if not self.sampling.valid:
            return np.where(self.uncertain[at], np.inf, 0 * se) + 0 * allowances
        freedom = self.sampling.freedom
        margins = np.hypot(se, allowances) * (
            z if freedom is None else student_quantile(freedom, z)
        )
        if self.tails.skewed:
            # Twice the Edgeworth correction to t: a sample without its tail understates the skew.
            margins = margins + self.tails.skew * (2 * z**2 + 1) / 3 * se
        if too_few.any():
            # Student's t, as if one more cluster had counted; then the outcome that went unseen.
            noise = np.hypot(se, np.maximum(self.tails.one_more, self.one_event[at]))
            wide = np.hypot(student_quantile(self.effective[at] + 2, z) * noise, z * allowances)
            wide += self.overlap_bias_bound[at]
            margins = np.where(too_few, np.maximum(wide, margins), margins)
        return margins

    @cached_property
    def margins(self) -> Floats:
        return self.margins_at(normal_quantile(self.level))

    def limits(self, margins: Any = None) -> Floats:
        """(2, points): the intervals' ends, from their own margins or from others."""
        down, up = self.margins if margins is None else margins
        least, most = np.fmin(self.possible[0], self.mean), np.fmax(self.possible[1], self.mean)
        return np.clip([self.mean - down, self.mean + up], least, most)

    @cached_property
    def _limits(self) -> Floats:
        return self.limits()

    def z_scores(self, at: Any = slice(None)) -> Floats:
        """For some points, the normal quantile of the level at which the interval reaches 0."""
        mean = self.mean[at]
        side = 1 * (mean < 0), np.arange(len(mean))
        if self.sampling.valid and self.sampling.freedom is None and not self.widened[at].any():
            error = np.hypot(self.se[at], self.allowances[:, at][side])
            with np.errstate(all="ignore"):
                return np.where(mean == 0, 0, np.abs(mean) / error)
        z, step = 0 * mean, 32.0
        while step > 1e-9:  # by bisection; past 37, a tail is too small for a float
            tried = np.minimum(z + step, 37)
            z, step = np.where(self.margins_at(tried, at)[side] < np.abs(mean), tried, z), step / 2
        return z

    def p_value(self, point: int) -> float:
        return two_sided_p(self.z_scores([point])[0])

    def columns(self, name: str, scale: Any = 1) -> dict[str, Floats]:
        lower, upper = self._limits * scale
        return {name: self.mean * scale, "se": self.se * scale, "lower": lower, "upper": upper}

    def estimate(self, scale: float = 1, point: int = 0) -> Estimate:
        """The estimate at one point. Intervals of a single figure have only the first."""
        mean, se, lower, upper = (
            float(x[point] * scale) for x in (self.mean, self.se, *self._limits)
        )
        return Estimate(mean, se, lower, upper, self.level, _p_value=partial(self.p_value, point))


def refuse_overflow(sums: Sums) -> None:
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.total).all()):
        raise QiniError(
            "The weighted outcomes are too large to hold in a float. Either the clusters are far "
            'too large for this estimator (use estimator="additive"), or the outcome needs '
            "rescaling, or a propensity is next to 0 or 1."
        )
    if 0 < sums.magnitude.max() < 1e-140:
        raise QiniError("The outcome or cost is too close to 0 to be squared. Rescale it.")
