"""Differences between two curves on the same clusters. Their shared noise cancels."""

import numpy as np

from qinikit._analysis.fit import Track, check_dense
from qinikit._engine.ranking import area_weights
from qinikit._engine.terms import Sums
from qinikit._types import Floats
from qinikit._uncertainty.spread import Estimate, Spread, Tails, spread_of, spread_of_terms

#: A difference this small beside the curves themselves is rounding.
_ROUNDING = 1e-9


def pointwise_difference(first: Track, second: Track) -> Spread:
    n_points = len(first.unseen)
    check_dense(n_points - 1, "A pointwise difference")
    slabs = (a - b for a, b in zip(first.terms.slabs(), second.terms.slabs(), strict=True))
    sums = Sums.of(slabs, n_points)
    n = first.n_clusters
    real = np.sqrt(sums.squares) / n > _ROUNDING * max(
        first.spread.se.max(), second.spread.se.max()
    )
    sums = Sums(sums.total * real, sums.squares * real, sums.magnitude * real)
    # Curves that agree in every cluster are equal by construction, unless too few clusters count.
    exact = ~real & ~(first.spread.thin | second.spread.thin)
    tails = Tails.of(sums, _area_gaps(first, second), n)
    unseen = np.maximum(first.unseen, second.unseen)
    return spread_of(sums, n, first.spread.level, tails, unseen, exact)


def _area_gaps(first: Track, second: Track) -> Floats:
    gaps = first.terms.areas - second.terms.areas
    return gaps * (np.abs(gaps) > _ROUNDING * np.abs(first.terms.areas).max(initial=0))


def area_difference(first: Track, second: Track) -> Estimate:
    terms = _area_gaps(first, second)
    unseen = area_weights(len(first.unseen) - 1) @ np.maximum(first.unseen, second.unseen)
    return spread_of_terms(terms, first.n_clusters, first.spread.level, float(unseen)).estimate()
