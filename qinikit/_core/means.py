"""The one kind of estimate: means of a term for each cluster, and what could bias them.

A curve's gains are such means, and so are a value, a cost, an area and any difference of those.
Each is a weighted sum of the figures of a few fits. So its terms are the same sum of their terms,
and the noise and the bias that the fits share cancel from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats
from qinikit._core.bias import Bias, MissedShapes, bias_of
from qinikit._core.intervals import (
    ANYTHING,
    FEW_CLUSTERS,
    Estimate,
    Intervals,
    TailShape,
    effective_clusters,
    heavy_weight,
    known_exactly,
    refuse_overflow,
)
from qinikit._core.ranking import area_weights
from qinikit._core.terms import ROUNDING, Sums, Terms, difference, weigh, weighted_terms
from qinikit._core.variance import Sampling, term_sums
from qinikit._partitions import summed
from qinikit.designs._assignment import Assignment

#: A number, which multiplies each figure; or a matrix of (new figures, old figures).
Weights = float | Floats


@dataclass(frozen=True, eq=False)
class Source:
    """What one fit knows of its P figures, apart from their terms. Each array is (P,)."""

    response: tuple[str, str]  # such as ("outcome", "orders"); the biases of two are independent
    sums: Sums
    exact: Bools  # where the terms are 0 by construction
    identified: Bools
    overlap_bias_bound: Floats  # the outcome that poor overlap could hide
    #: The range of a policy's value, and that of the value of treating none.
    possible: tuple[tuple[float, float], tuple[float, float]]
    is_gain: bool = True  # or else its one figure is the value of treating none
    missed: MissedShapes | None = None  # by a penalised estimator
    one_event: Any = 0.0  # what one more event of a rare outcome could add
    #: Makes the terms that each cluster would have if it held one such event.
    make_event_terms: Callable[[], Terms] | None = None
    #: What the clusters with no eligible unit, which have no terms, add to a value's variance.
    idle_variance: float = 0.0

    @cached_property
    def event_terms(self) -> Terms:
        assert self.make_event_terms is not None
        return self.make_event_terms()

    @cached_property
    def _event_points(self) -> dict[int, Terms]:
        return {}

    def weighted_event_terms(self, assignment: Assignment, weights: Weights) -> Terms:
        """Those of one point are kept, for all clusters, as a ratio asks for them many times."""
        used = np.flatnonzero(np.atleast_2d(weights).any(axis=0))
        if not np.ndim(weights) or len(used) > 1:
            return weighted_terms(assignment, self.event_terms, weights)
        point = int(used.sum())
        if point not in self._event_points:
            one = 1.0 * (np.arange(len(self.exact)) == point)[None]
            self._event_points[point] = weighted_terms(assignment, self.event_terms, one)
        return weighted_terms(
            assignment, self._event_points[point], np.asarray(weights)[:, [point]]
        )

    def thin(self, sampling: Sampling) -> Bools:
        """Where so few clusters count that two estimates could agree in all of them by chance."""
        se = np.sqrt(sampling.variance(self.sums))
        few_events = se < np.sqrt(FEW_CLUSTERS) * self.one_event
        few_terms = effective_clusters(self.sums) < FEW_CLUSTERS
        return (few_terms | few_events | (self.overlap_bias_bound > se / 2)) & ~self.exact


@dataclass(frozen=True, eq=False)
class Part:
    source: Source
    weights: Weights = 1.0

    def size(self, values: Any) -> Floats:
        """The weighted sums of one value for each of the source's figures, with no signs."""
        return weigh(np.abs(self.weights), np.broadcast_to(values, len(self.source.exact)))

    @property
    def of_none(self) -> Floats:
        """How many times each figure holds the value of treating none. A gain subtracts it."""
        counted = weigh(self.weights, 1.0 * ~self.source.exact)
        return -counted if self.source.is_gain else counted


@dataclass(frozen=True, eq=False)
class ClusterMeans:
    """Some figures, such as the gains at a curve's points."""

    assignment: Assignment
    sampling: Sampling
    terms: Terms
    parts: tuple[Part, ...]
    fractions: Floats | None = None  # where the figures are a curve's points
    bounded: bool = False  # whether its intervals stop at what is possible; the paper's do not
    tails: TailShape | None = None  # where they were judged on other figures
    offset: Any = 0.0  # a known amount that is added to the mean of the terms
    #: Where they are known already: the sums behind each figure, and those behind their area.
    known_sums: tuple[Sums, Sums] | None = None

    # Arithmetic.

    def combine(self, weights: Weights) -> ClusterMeans:
        """Weighted sums of the figures: one for each row of `weights`."""
        weights = np.atleast_2d(weights) if np.ndim(weights) else weights
        parts = (Part(part.source, _chained(weights, part.weights)) for part in self.parts)
        terms = weighted_terms(self.assignment, self.terms, weights)
        fractions = None if np.ndim(weights) else self.fractions
        offset = weigh(weights, np.broadcast_to(self.offset, self.n_figures))
        return ClusterMeans(
            self.assignment,
            self.sampling,
            terms,
            tuple(parts),
            fractions,
            self.bounded,
            offset=offset,
        )

    def __rmul__(self, factor: float) -> ClusterMeans:
        return self.combine(float(factor))

    def __getitem__(self, point: int) -> ClusterMeans:
        """One of the figures. Its interval keeps the judgement of the tails of them all."""
        weights = np.zeros(self.n_figures)
        weights[point] = 1
        return replace(self.combine(weights), tails=self.intervals.tails)

    def _plus(self, other: ClusterMeans, factor: float) -> ClusterMeans:
        return ClusterMeans(
            self.assignment,
            other.sampling if self.sampling.valid else self.sampling,
            difference(self.terms, other.terms, -factor),
            self.parts + tuple(Part(p.source, factor * p.weights) for p in other.parts),
            self.fractions,
            self.bounded and other.bounded,
            offset=self.offset + factor * other.offset,
        )

    def __add__(self, other: ClusterMeans) -> ClusterMeans:
        return self._plus(other, 1.0)

    def __sub__(self, other: ClusterMeans) -> ClusterMeans:
        return self._plus(other, -1.0)

    @cached_property
    def integral(self) -> ClusterMeans:
        """The area under a curve, by the trapezoid rule."""
        assert self.fractions is not None
        known = self.known_sums and (self.known_sums[1], self.known_sums[1])
        return replace(self.combine(area_weights(self.fractions)), known_sums=known)

    def without_allowance(self) -> ClusterMeans:
        """The same figures, as they stand if the penalty causes no bias."""
        parts = (Part(replace(part.source, missed=None), part.weights) for part in self.parts)
        return replace(self, parts=tuple(parts))

    # What is known of the figures.

    @property
    def n_figures(self) -> int:
        return len(self.identified)

    @cached_property
    def identified(self) -> Bools:
        return ~_in_any(part.size(~part.source.identified) for part in self.parts)

    @cached_property
    def bias(self) -> Bias:
        penalised = (part for part in self.parts if part.source.missed is not None)
        return bias_of(
            self.n_figures,
            [(p.source.response, p.source.missed, p.weights, p.of_none) for p in penalised],
        )

    @cached_property
    def _sums(self) -> tuple[Sums, Sums]:
        return self.known_sums or figure_and_area_sums(self.assignment, self.terms, self.fractions)

    @cached_property
    def _cancelled(self) -> Bools:
        """Where a difference leaves nothing but rounding in any cluster."""
        if len(self.parts) == 1:
            return np.zeros(self.n_figures, bool)
        scale = sum(part.size(np.sqrt(part.source.sums.squares.max())) for part in self.parts)
        return np.sqrt(self._sums[0].squares.clip(0)) <= ROUNDING * scale

    @property
    def sums(self) -> Sums:
        return self._sums[0].where(~self._cancelled)

    @property
    def exact(self) -> Bools:
        """Where a figure is 0 by construction, as when two estimates agree in every cluster."""
        estimated = _in_any(part.size(~part.source.exact) for part in self.parts)
        if not (self._cancelled & estimated).any():
            return ~estimated
        thin = _in_any(part.size(part.source.thin(self.sampling)) for part in self.parts)
        return ~estimated | (self._cancelled & ~thin)

    def _by_response(self) -> Iterable[list[Part]]:
        responses = dict.fromkeys(part.source.response for part in self.parts)
        return ([p for p in self.parts if p.source.response == one] for one in responses)

    def _overlap_bias_bound(self) -> Any:
        """Two fits of one response fail to see the same clusters, so their bounds do not add."""

        def largest(parts: list[Part]) -> Floats:
            sizes = [np.abs(part.weights) for part in parts]
            if np.ndim(sizes[0]) and all(np.array_equal(size, sizes[0]) for size in sizes):
                return sizes[0] @ np.max([p.source.overlap_bias_bound for p in parts], axis=0)
            return np.max([part.size(part.source.overlap_bias_bound) for part in parts], axis=0)

        return sum(map(largest, self._by_response()))

    def _idle_variance(self) -> Any:
        values = ([p for p in parts if p.source.idle_variance] for parts in self._by_response())
        return sum(
            sum(part.of_none for part in parts) ** 2 * parts[0].source.idle_variance
            for parts in values
            if parts
        )

    def _one_event(self) -> Floats:
        return np.max([self._one_event_of(parts) for parts in self._by_response()], axis=0)

    def _one_event_of(self, parts: list[Part]) -> Floats:
        """In a difference, an event has the difference of the two weights."""
        largest = np.max([part.size(part.source.one_event) for part in parts], axis=0)
        cancels = len(parts) > 1 or np.min(parts[0].weights) < 0
        if not cancels or any(part.source.make_event_terms is None for part in parts):
            return largest
        each = (part.source.weighted_event_terms(self.assignment, part.weights) for part in parts)
        powers = _even_powers(reduce(lambda a, b: difference(a, b, -1.0), each))
        return heavy_weight(powers) / self.sampling.n

    def _possible(self) -> Floats:
        """(2, figures): the lowest and highest that each could be, given the outcome's range."""
        ends = np.zeros((2, self.n_figures))
        if not (self.bounded and self.sampling.valid):
            return ends + np.array(ANYTHING)[:, None]
        for parts in self._by_response():
            of_policy, of_none = parts[0].source.possible
            net = np.sum([part.of_none for part in parts], axis=0)
            ends += (
                _scaled_range(net.clip(0), of_none) - _scaled_range((-net).clip(0), of_none)[::-1]
            )
            for part in (part for part in parts if part.source.is_gain):
                up, down = (
                    weigh(np.maximum(sign * part.weights, 0), 1.0 * ~part.source.exact)
                    for sign in (1, -1)
                )
                ends += _scaled_range(up, of_policy) - _scaled_range(down, of_policy)[::-1]
        return ends

    @cached_property
    def intervals(self) -> Intervals:
        refuse_overflow(self._sums[0])
        sums, uncertain = self.sums, ~self.exact & self.identified
        tails = self.tails or TailShape.of(sums, self._sums[1], self.sampling)
        known = np.where(self.identified, 1, np.nan)
        return Intervals(
            unclipped=known * (sums.total / self.sampling.n + self.offset),
            se=known * np.sqrt(self.sampling.variance(sums) + self._idle_variance()),
            sampling=self.sampling,
            uncertain=uncertain,
            allowances=self.bias.allowances * uncertain,
            overlap_bias_bound=self._overlap_bias_bound(),
            one_event=self._one_event(),
            effective_terms=effective_clusters(sums),
            tails=tails,
            possible=self._possible(),
        )

    def estimate(self, scale: float = 1) -> Estimate:
        """A single figure, with its interval."""
        return self.intervals.estimate(scale)

    @cached_property
    def area(self) -> Estimate:
        return self.integral.estimate()


def _in_any(sizes: Iterable[Floats]) -> Bools:
    return np.any(list(sizes), axis=0)


def _chained(outer: Weights, inner: Weights) -> Weights:
    return outer @ inner if np.ndim(outer) and np.ndim(inner) else outer * inner  # type: ignore


def _scaled_range(factors: Floats, ends: tuple[float, float]) -> Floats:
    """(2, figures): a range times factors of at least 0. A factor of 0 cancels an infinite end."""
    return np.where(factors > 1e-12, np.array(ends)[:, None], 0) * factors


@summed
def figure_and_area_sums(
    assignment: Assignment, terms: Terms, fractions: Floats | None
) -> tuple[Sums, Sums]:
    """The tails are judged on the second: a curve's area, or else the mean of the figures."""
    sums, count = term_sums(assignment, terms), terms.n_figures
    if count == 1:
        return sums, sums
    weights = np.full(count, 1 / count) if fractions is None else area_weights(fractions)
    return sums, term_sums(assignment, weighted_terms(assignment, terms, weights[None]))


@summed
def _even_powers(terms: Terms) -> Floats:
    """(2, figures): the sums of the terms' squares and fourth powers."""
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        squares = (slab * slab for slab in terms.slabs())
        return np.sum([[x.sum(axis=1), np.einsum("fn,fn->f", x, x)] for x in squares], axis=0)


def linearised_ratio(numerator: ClusterMeans, denominator: ClusterMeans) -> ClusterMeans:
    """A ratio as a mean of its clusters' influences, so that it can be differenced (the delta
    method). The denominator must be clearly other than 0."""
    top, bottom = (float(x.intervals.unclipped[0]) for x in (numerator, denominator))
    influences = (1 / bottom) * (numerator - (top / bottom) * denominator)
    return replace(influences, offset=influences.offset + top / bottom, bounded=False)


def ratio(
    numerator: ClusterMeans, denominator: ClusterMeans, stretch: tuple[float, float] = (1, 1)
) -> Estimate:
    """Fieller's interval: every r for which the interval of `numerator` − r·`denominator` holds 0.

    It is unbounded where the denominator's own interval holds 0. `stretch` multiplies the margins
    below and above, for a numerator that was picked from among others.
    """
    top, bottom = numerator.estimate(), denominator.estimate()
    p_value = partial(numerator.intervals.p_value, 0)  # a ratio is 0 where its numerator is
    centre = top.estimate / bottom.estimate if bottom.estimate else math.nan
    if math.isnan(top.estimate + bottom.estimate):
        return Estimate(math.nan, math.nan, math.nan, math.nan, top.level)
    if not (numerator.sampling.valid and denominator.sampling.valid):
        return Estimate(centre, math.nan, -math.inf, math.inf, top.level)
    if (
        not abs(bottom.estimate)
        > max(stretch) * denominator.intervals.margins[1 * (bottom.estimate < 0), 0]
    ):
        return Estimate(centre, math.inf, -math.inf, math.inf, top.level, _p_value=p_value)
    # The quotients of the two intervals' ends give a first, wide guess.
    corners = np.divide.outer([top.lower, top.upper], [bottom.lower, bottom.upper])
    ends = np.array([-1, 1]) * np.ptp(corners) * max(stretch)
    if not ends.all():
        return known_exactly(centre, top.level)
    # A squared margin is quadratic in r, unless it is widened. So each pass fits a parabola through
    # the centre and the ends found so far, and finds where that meets (r − centre)²·denominator².
    for _ in range(3):
        probes = np.array([ends[0], 0, ends[1]])
        gaps = numerator.combine(np.ones((3, 1))) - denominator.combine(centre + probes[:, None])
        intervals = replace(gaps, tails=numerator.intervals.tails).intervals
        margins = intervals.margins * np.array(stretch)[:, None] / abs(bottom.estimate)
        down, up = margins if bottom.estimate > 0 else margins[::-1]
        meetings = [_meeting(probes, margin, side) for side, margin in enumerate((down, up))]
        settled, ends = np.allclose(meetings, ends, rtol=1e-4, atol=0), np.array(meetings)
        if settled or not ends.all():
            break
    se = float(intervals.se[1]) / abs(bottom.estimate)
    lower, upper = (centre + ends).tolist()
    return Estimate(centre, se, lower, upper, top.level, _p_value=p_value)


def _meeting(probes: Floats, margins: Floats, side: int) -> float:
    """Where d² meets the parabola through the squared margins: below 0, or on side 1 above it."""
    unit = probes[2] - probes[0]
    c, b, a = np.linalg.solve(np.vander(probes / unit, increasing=True), (margins / unit) ** 2)
    if a >= 1:  # the margin jumps where an interval starts to be widened
        return float(probes[2 * side])
    return float(
        unit * (b + (2 * side - 1) * np.sqrt(b**2 + 4 * (1 - a) * max(c, 0))) / (2 - 2 * a)
    )
