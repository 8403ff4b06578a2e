"""The gain at each point with its intervals; paired differences of two curves; and bands.

Two curves on the same clusters share much of their noise, which cancels from their difference. A
band (a sup-t band) holds the whole true curve at once.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats
from qinikit._core.bias import Bias, of_difference
from qinikit._core.intervals import (
    ANYTHING,
    Estimate,
    Intervals,
    TailShape,
    intervals_of,
    normal_quantile,
)
from qinikit._core.ranking import area_weights
from qinikit._core.terms import ROUNDING, Difference, Layout, Sums, Terms
from qinikit._core.variance import Sampling, shared_products
from qinikit._errors import Caution, QiniError
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._once import once
from qinikit._partitions import per_partition, summed
from qinikit._threads import one_thread
from qinikit.designs._assignment import Assignment

#: The fractions at which curves are quoted and tested.
STEPS = (0.1, 0.25, 0.5, 0.75, 1)
_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Curve:
    assignment: Assignment
    terms: Terms
    sampling: Sampling
    sums: Sums
    area_sums: Sums
    fractions: Floats
    exact: Bools  # where the terms are 0 by construction
    identified: Bools
    unseen: Floats  # outcome that poor overlap could hide
    bias: Bias | None = None
    possible: tuple[float, float] = ANYTHING
    tails: TailShape | None = None  # where they were judged on another curve
    one_event: Any = 0.0  # at each point, what one more event of a rare outcome could add

    @cached_property
    def intervals(self) -> Intervals:
        tails = self.tails or TailShape.of(self.sums, self.area_sums, self.sampling.n)
        beyond_noise = self.unseen, self.bias, self.possible, self.identified, self.exact
        return intervals_of(self.sums, self.sampling, tails, *beyond_noise, self.one_event)

    @cached_property
    def area(self) -> Estimate:
        return self.figure(self.area_sums, area_weights(self.fractions)).estimate()

    def figure(self, sums: Sums, weights: Floats, tails: TailShape | None = None) -> Intervals:
        """A weighted sum over the points, from the sums of each cluster's own."""
        tails = tails or TailShape.of(sums, sums, self.sampling.n)
        unseen, bias = (
            np.abs(weights) @ self.unseen,
            self.bias and self.bias.combined(weights[None]),
        )
        identified = self.identified[weights != 0].all()
        exact, one_event = self.exact[weights != 0].all(), np.sum(np.abs(weights) * self.one_event)
        beyond_noise = unseen, bias, self.possible, identified, exact, one_event
        return intervals_of(sums, self.sampling, tails, *beyond_noise)

    def less(self, other: "Curve", times: float, point: int) -> Intervals:
        """The interval, at one point, of this gain less `times` another."""
        weights = 1.0 * (np.arange(len(self.unseen)) == point)
        sums = _combined(self.assignment, difference(self.terms, other.terms, times), weights)
        bias = of_difference(self.bias, other.bias, times)
        both = replace(self, bias=bias, possible=ANYTHING, exact=self.exact & other.exact)
        return both.figure(sums, weights, self.intervals.tails)


@per_partition
def difference(first: Terms, second: Terms, times: float) -> Terms:
    return Difference(first.layout, first, second, times)


def _with_shared(
    sums: Sums, slabs: Iterable[Floats], layout: Layout, assignment: Assignment
) -> Sums:
    return replace(sums, shared=shared_products(slabs, layout.clusters, sums, assignment))


def figure_sums(assignment: Assignment, terms: Floats, layout: Layout) -> Sums:
    """The sums behind one figure, from the term of each active cluster."""
    nuisance = assignment.nuisance
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        squares = terms * terms
        powers = np.array([[x.sum()] for x in (terms, squares, np.abs(terms), squares * terms)])
        cross = None if nuisance is None else (nuisance[layout.clusters].T @ terms)[None]
    sums = Sums(powers[0], powers[1], powers[2], cross, cubes=powers[3])
    if assignment.experiment.unit is None:
        return sums
    return _with_shared(sums, [terms[None]], layout, assignment)


@summed
def _combined(assignment: Assignment, terms: Terms, weights: Floats) -> Sums:
    return figure_sums(assignment, terms.combine(weights), terms.layout)


@summed
def curve_sums(assignment: Assignment, terms: Terms) -> tuple[Sums, Sums]:
    """The sums behind each point of a curve, and those behind its area."""
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        sums = terms.sums(assignment.nuisance)
        if assignment.experiment.unit is not None:
            sums = _with_shared(sums, terms.slabs(), terms.layout, assignment)
        return sums, figure_sums(assignment, terms.areas, terms.layout)


def check_dense(n_points: int, what: str) -> None:
    if n_points > MAX_DENSE_POINTS:
        raise QiniError(
            f"{what} visits every cluster at every point, and takes at most {MAX_DENSE_POINTS:,} "
            f"points. This curve has {n_points:,}: estimate it again with a lower n_points."
        )


def _without_sums(first: Curve, second: Curve) -> Curve:
    """The curve of `first` less `second`, whose sums the caller must still fill in."""
    return replace(
        first,
        terms=difference(first.terms, second.terms, 1.0),
        sampling=second.sampling if first.sampling.valid else first.sampling,
        unseen=np.maximum(first.unseen, second.unseen),
        identified=first.identified & second.identified,
        exact=first.exact & second.exact,
        tails=None,
        one_event=0.0,  # events fall on both sides of a difference alike
        bias=of_difference(first.bias, second.bias),
        possible=ANYTHING,
    )


def pointwise_difference(first: Curve, second: Curve) -> Curve:
    check_dense(len(first.unseen) - 1, "A pointwise difference")
    gap = _without_sums(first, second)
    sums, areas = curve_sums(gap.assignment, gap.terms)
    size = np.nanmax([first.intervals.se, second.intervals.se])
    real = np.sqrt(sums.squares.clip(0)) / gap.sampling.n > ROUNDING * size
    # Curves that agree in every cluster are equal by construction, unless too few clusters count.
    exact = ~real & ~(first.intervals.too_few | second.intervals.too_few)
    return replace(gap, exact=exact, sums=sums.where(real), area_sums=areas)


def largest_z(first: Curve, second: Curve) -> float:
    """How many errors apart two curves are, at the plainest of five points."""
    intervals = pointwise_difference(first, second).intervals
    at = np.unique(np.ceil(np.array(STEPS) * (len(intervals.mean) - 1) - 1e-9).astype(int))
    at = at[intervals.half_width[at] > 0]
    z = normal_quantile(intervals.level) * np.abs(intervals.mean[at]) / intervals.half_width[at]
    return float(z.max(initial=0))


@summed
def _area_sums(assignment: Assignment, terms: Terms) -> Sums:
    return figure_sums(assignment, terms.areas, terms.layout)


def area_difference(first: Curve, second: Curve) -> Intervals:
    gap = _without_sums(first, second)
    return gap.figure(_area_sums(gap.assignment, gap.terms), area_weights(gap.fractions))


def difference_cautions(intervals: Intervals, first: str, second: str) -> list[Caution]:
    if not intervals.unreliable or not np.nanmax(intervals.effective, initial=0):
        return []
    cause = "A few extreme clusters pull"
    if intervals.mostly_too_few:
        cause = (
            f"Only about {np.median(intervals.effective[intervals.too_few]):,.0f} clusters carry"
        )
    finding = (
        f"{cause} the difference between {first} and {second}. Its standard error cannot be "
        "trusted, so its interval was widened."
    )
    return [Caution("widened difference", finding)]


@summed
def _products(terms: Terms) -> Floats:
    return sum(
        (slab @ slab.T for slab in terms.slabs()), np.zeros((len(terms.layout.fractions),) * 2)
    )


@once
@one_thread()
def covariance_of(curve: Curve) -> Floats:
    """Between the curve's points: that of the noise, and that of a penalty's smooth bias."""
    check_dense(len(curve.unseen) - 1, "A band")
    covariance = curve.sampling.covariance(_products(curve.terms), curve.sums)
    if curve.assignment.experiment.names.unit:
        slabs, clusters = curve.terms.slabs(), curve.terms.layout.clusters
        shared = shared_products(slabs, clusters, curve.sums, curve.assignment, full=True)
        sizes, directions = np.linalg.eigh(shared / curve.sampling.n**2)
        covariance += (directions * sizes.clip(0)) @ directions.T
    if curve.bias is not None:
        covariance += curve.bias.smooth @ curve.bias.smooth.T
    return covariance


@one_thread()
def _largest_z(curve: Curve, seed: int) -> Floats:
    """Draws of the largest |z| along the curve."""
    covariance, noisy = covariance_of(curve), np.flatnonzero(curve.intervals.se > 0)
    if not len(noisy):
        return np.zeros(1)
    plain = curve.bias is None and not curve.assignment.experiment.names.unit
    variance = curve.intervals.se**2 if plain else np.diag(covariance)
    scale = np.sqrt(variance[noisy])
    sizes, directions = np.linalg.eigh(covariance[np.ix_(noisy, noisy)] / np.outer(scale, scale))
    # The symmetric root is unique, so rounding cannot flip a direction and change the draws.
    root = (directions * np.sqrt(np.where(sizes > 1e-9, sizes, 0))) @ directions.T
    rng = np.random.default_rng([seed, 3])
    draws = (rng.standard_normal((_DRAWS // 10, len(noisy))) @ root for _ in range(10))
    return np.concatenate([np.abs(z).max(axis=1) for z in draws])


def band_and_test(curve: Curve, seed: int) -> tuple[Floats, float]:
    """The band's half-widths, and the p-value of a curve that is 0 everywhere."""
    intervals, largest = curve.intervals, _largest_z(curve, seed)
    z = normal_quantile(intervals.level)
    noisy = intervals.half_width > 0
    seen = np.max(z * np.abs(intervals.mean[noisy]) / intervals.half_width[noisy], initial=0)
    p_value = (1 + np.count_nonzero(largest >= seen)) / (1 + len(largest))
    stretch = max(1, float(np.quantile(largest, intervals.level)) / z)
    return intervals.half_width * stretch, float(p_value)
