"""The gain in one response at each point, with all that its intervals need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._engine.layout import Layout
from qinikit._engine.ranking import area_weights
from qinikit._engine.terms import Difference, Sums, Terms
from qinikit._parts import per_part, summed
from qinikit._types import Bools, Floats
from qinikit._uncertainty.bias import Bias, of_difference
from qinikit._uncertainty.intervals import ANYTHING, Estimate, Intervals, Tails, intervals_of
from qinikit._uncertainty.sampling import Sampling
from qinikit._uncertainty.shared_units import shared_products
from qinikit.designs._assignment import Assignment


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
    tails: Tails | None = None  # where they were judged on another curve
    one_event: Any = 0.0  # at each point, what one more event of a rare outcome could add

    @cached_property
    def intervals(self) -> Intervals:
        tails = self.tails or Tails.of(self.sums, self.area_sums, self.sampling.n)
        beyond_noise = self.unseen, self.bias, self.possible, self.identified, self.exact
        return intervals_of(self.sums, self.sampling, tails, *beyond_noise, self.one_event)

    @cached_property
    def area(self) -> Estimate:
        return self.figure(self.area_sums, area_weights(self.fractions)).estimate()

    def figure(self, sums: Sums, weights: Floats, tails: Tails | None = None) -> Intervals:
        """A weighted sum over the points, from the sums of each cluster's own."""
        tails = tails or Tails.of(sums, sums, self.sampling.n)
        unseen, bias = (
            np.abs(weights) @ self.unseen,
            self.bias and self.bias.combined(weights[None]),
        )
        identified = self.identified[weights != 0].all()
        exact, one_event = self.exact[weights != 0].all(), np.sum(np.abs(weights) * self.one_event)
        beyond_noise = unseen, bias, self.possible, identified, exact, one_event
        return intervals_of(sums, self.sampling, tails, *beyond_noise)

    def less(self, other: "Curve", times: float, point: int) -> Intervals:
        """At one point, this gain less a multiple of another."""
        weights = 1.0 * (np.arange(len(self.unseen)) == point)
        sums = _combined(self.assignment, difference(self.terms, other.terms, times), weights)
        bias = of_difference(self.bias, other.bias, times)
        both = replace(self, bias=bias, possible=ANYTHING, exact=self.exact & other.exact)
        return both.figure(sums, weights, self.intervals.tails)


@per_part
def difference(first: Terms, second: Terms, times: float) -> Terms:
    return Difference(first.layout, first, second, times)


def _with_shared(
    sums: Sums, slabs: Iterable[Floats], layout: Layout, assignment: Assignment
) -> Sums:
    return replace(sums, shared=shared_products(slabs, layout.clusters, sums, assignment))


def figure_sums(assignment: Assignment, terms: Floats, layout: Layout) -> Sums:
    """Of one figure, from the term of each active cluster."""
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
    """At each point, and of the area."""
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        sums = terms.sums(assignment.nuisance)
        if assignment.experiment.unit is not None:
            sums = _with_shared(sums, terms.slabs(), terms.layout, assignment)
        return sums, figure_sums(assignment, terms.areas, terms.layout)
