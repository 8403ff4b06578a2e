"""Differences between two curves on the same clusters. Their shared noise cancels."""

from dataclasses import replace

import numpy as np

from qinikit._engine.ranking import area_weights
from qinikit._engine.terms import ROUNDING, Sums, Terms
from qinikit._errors import Caution, QiniError
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._parts import summed
from qinikit._uncertainty.bias import of_difference
from qinikit._uncertainty.curve import Curve, curve_sums, difference, figure_sums
from qinikit._uncertainty.intervals import ANYTHING, Intervals, normal_quantile
from qinikit.designs._assignment import Assignment

#: The fractions at which curves are quoted and tested.
STEPS = (0.1, 0.25, 0.5, 0.75, 1)


def check_dense(n_points: int, what: str) -> None:
    if n_points > MAX_DENSE_POINTS:
        raise QiniError(
            f"{what} visits every cluster at every point, and takes at most {MAX_DENSE_POINTS:,} "
            f"points. This curve has {n_points:,}: estimate it again with a lower n_points."
        )


def _without_sums(first: Curve, second: Curve) -> Curve:
    """All of the difference's curve but its sums."""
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
