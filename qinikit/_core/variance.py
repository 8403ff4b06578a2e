"""The variance of a mean of clusters' terms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qinikit._arrays import Floats
from qinikit._core.terms import Sums, TermMatrix, Terms
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import summed
from qinikit.designs._assignment import Assignment

_CELLS = 2**22


# Sampling weights and estimated propensities.
#
# An estimated propensity adapts to the sample, and so removes the part of each term that goes
# with its likelihood score. The variance is then that of the terms' residuals from a weighted
# regression on a constant and those scores.


@summed
def nuisance_products(assignment: Assignment) -> tuple[Any, Any] | None:
    """ZᵀwZ and Zᵀw²Z, where Z is `Assignment.nuisance` and w the sampling weights."""
    if assignment.nuisance is None:
        return None
    r = assignment.nuisance.shape[1] // 2
    z, weighted = assignment.nuisance[:, :r], assignment.nuisance[:, r:]
    return z.T @ weighted, weighted.T @ weighted


@dataclass(frozen=True, eq=False)
class Sampling:
    n: int  # clusters
    level: float
    products: tuple[Any, Any] | None = None
    valid: bool = True  # whether the data agree with the design that the estimator relies on
    units: float = np.inf  # their effective number, where clusters share them
    strata: int | None = None  # their number, where small strata are the sampling units
    points_argument: str = "n_points"  # or "slots": what sets the number of a curve's points

    @property
    def freedom(self) -> float | None:
        """The degrees of freedom of Student's t; None where the normal distribution serves."""
        count = min(self.units, self.strata or np.inf)
        return None if count == np.inf else max(count - 1, 1)

    def regression(self, cross: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Each point's coefficients b, Σ term·wZ, b·Zᵀw²Z, and what makes squares a variance."""
        assert self.products is not None
        (gram, meat), r = self.products, cross.shape[1] // 2
        ridge = 1e-13 * gram.diagonal() + 1e-12
        if isinstance(gram, np.ndarray):
            b = np.linalg.solve(gram + np.diag(ridge), cross[:, :r].T).T
        else:
            from scipy import sparse
            from scipy.sparse.linalg import splu

            b = splu(sparse.csc_matrix(gram + sparse.diags(ridge))).solve(cross[:, :r].T).T
        spent = min(int(np.count_nonzero(gram.diagonal() > 1e-9)), self.n / 2 + 0.5)
        if self.strata:  # their mean takes one stratum's worth of clusters
            spent = self.n / self.strata
        return b, cross[:, r:], (meat @ b.T).T, (self.n - spent) * self.n

    def variance(self, sums: Sums) -> Floats:
        """The sample variance of the terms over N; and what clusters that share a unit add."""
        if sums.cross is None:
            scatter = sums.squares - sums.total * (sums.total / self.n)
            divisor: float = (self.n - 1) * self.n
        else:
            b, cross, fitted, divisor = self.regression(sums.cross)
            scatter = sums.squares + np.sum(b * (fitted - 2 * cross), axis=1)
        return np.maximum(scatter, 0) / divisor + np.maximum(sums.shared, 0) / self.n**2

    def covariance(self, products: Floats, sums: Sums) -> Floats:
        """The covariance between the points, from the sums of their terms' products."""
        if sums.cross is None:
            return (products - np.outer(sums.total, sums.total) / self.n) / (self.n - 1) / self.n
        b, cross, fitted, divisor = self.regression(sums.cross)
        return (products + b @ fitted.T - b @ cross.T - cross @ b.T) / divisor


def term_sums(assignment: Assignment, terms: Terms) -> Sums:
    """The sums behind each figure's mean and variance."""
    with np.errstate(all="ignore"):  # an overflow is refused with the intervals
        sums = sampled_terms(assignment, terms).sums(assignment.nuisance)
        if assignment.experiment.unit is None:
            return sums
        return replace(sums, shared=shared_products(terms, sums, assignment))


def sampled_terms(assignment: Assignment, terms: Terms) -> Terms:
    """The terms that are independent of each other: the clusters', or those of small strata."""
    strata = assignment.experiment.small_strata
    if strata is None:
        return terms
    totals, of_cluster, start = (
        np.zeros((strata.max() + 1, terms.n_figures)),
        strata[terms.clusters],
        0,
    )
    for slab in terms.slabs():
        np.add.at(totals, of_cluster[start : (start := start + slab.shape[1])], slab.T)
    return TermMatrix(totals.T)


# The covariance between clusters that show the same unit, and so share its coin.
#
# With d a cluster's term less its fitted mean, it adds to N² times the variance
#
#     Σ over units [(Σ of d over the clusters that show it)² − Σ of their d²]
#
# as in multiway clustering. No matrix of clusters × clusters is made.


def effective_units(experiment: Experiment) -> float:
    """Satterthwaite's degrees of freedom: a unit's variance goes as its showings squared."""
    assert experiment.unit is not None
    squares = np.bincount(experiment.unit, experiment.unit_weights).astype(float) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))


def _joined(slabs: Iterable[Floats]) -> Iterator[Floats]:
    """Join the slabs into a few arrays of (clusters, points)."""
    waiting: list[Floats] = []
    for slab in slabs:
        waiting.append(slab.T)
        if len(waiting) * slab.size >= _CELLS:
            yield np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)


def shared_products(terms: Terms, sums: Sums, assignment: Assignment, full: bool = False) -> Floats:
    """What shared units add to N² times the variance, at each point.

    With `full`, it is a matrix between all points.
    """
    slabs, clusters = terms.slabs(), terms.clusters
    shows, n = assignment.experiment.shared_units[clusters], assignment.experiment.n_clusters
    by_unit, squares, start = np.zeros((shows.shape[1], len(sums.total))), 0.0, 0
    if sums.cross is not None:
        slopes = Sampling(n, 0.95, nuisance_products(assignment)).regression(sums.cross)[0]
        weighted = assignment.nuisance[clusters][:, slopes.shape[1] :]
    for d in _joined(slabs):
        place = slice(start, start := start + len(d))
        d -= sums.total / n if sums.cross is None else weighted[place] @ slopes.T
        by_unit += shows[place].T @ d
        counts = np.diff(shows.indptr)[place]
        squares = squares + ((d.T * counts) @ d if full else np.einsum("n,np,np->p", counts, d, d))
    return (by_unit.T @ by_unit if full else np.einsum("up,up->p", by_unit, by_unit)) - squares
