"""What is asked of whole curves: paired differences along them, and bands.

Two curves on the same clusters share much of their noise, which cancels from their difference. A
band (a sup-t band) holds the whole true curve at once.
"""

from dataclasses import dataclass

import numpy as np

from qinikit._arrays import Floats, Ints
from qinikit._core.intervals import Intervals, normal_quantile
from qinikit._core.means import ClusterMeans
from qinikit._core.terms import Terms
from qinikit._core.variance import sampled_terms, shared_products
from qinikit._errors import Caution, QiniError
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._once import once
from qinikit._partitions import summed
from qinikit._threads import one_thread
from qinikit.designs._assignment import Assignment

#: The fractions at which curves are quoted and tested.
STEPS = (0.1, 0.25, 0.5, 0.75, 1)
_DRAWS = 20_000


def check_dense(n_points: int, what: str, argument: str = "n_points") -> None:
    if n_points > MAX_DENSE_POINTS:
        raise QiniError(
            f"{what} visits every cluster at every point, and takes at most {MAX_DENSE_POINTS:,} "
            f"points. This curve has {n_points:,}: estimate it again with a lower {argument}."
        )


def pointwise_difference(first: ClusterMeans, second: ClusterMeans) -> ClusterMeans:
    check_dense(first.n_figures - 1, "A pointwise difference", first.sampling.points_argument)
    return first - second


def tested_points(curve: ClusterMeans) -> Ints:
    return np.unique(np.ceil(np.array(STEPS) * (curve.n_figures - 1) - 1e-9).astype(np.intp))


def plainest_gap(first: ClusterMeans, second: ClusterMeans) -> tuple[float, int]:
    """Of five points, the one where two curves are the most standard errors apart: how many, and
    the point."""
    points = tested_points(first)
    z = np.nan_to_num(pointwise_difference(first, second).intervals.z_scores(points))
    return float(z.max()), int(points[z.argmax()])


def difference_cautions(intervals: Intervals, first: str, second: str) -> list[Caution]:
    if not intervals.unreliable or not np.nanmax(intervals.effective, initial=0):
        return []
    cause = "A few extreme clusters pull"
    if intervals.mostly_too_few:
        count = np.median(intervals.effective[intervals.too_few])
        carriers = "events" if intervals.few_events[intervals.too_few].mean() > 0.5 else "clusters"
        cause = f"Only about {count:,.0f} {carriers} carry"
    finding = (
        f"{cause} the difference between {first} and {second}. Its standard error cannot be "
        "trusted, so its interval was widened."
    )
    return [Caution("widened difference", finding)]


@summed
def _products(assignment: Assignment, terms: Terms) -> Floats:
    slabs = sampled_terms(assignment, terms).slabs()
    return sum((slab @ slab.T for slab in slabs), np.zeros((terms.n_figures,) * 2))


@once
@one_thread()
def covariance_of(curve: ClusterMeans) -> Floats:
    """Between the curve's points: that of the noise, and that of a penalty's bias."""
    check_dense(curve.n_figures - 1, "A band", curve.sampling.points_argument)
    covariance = curve.sampling.covariance(_products(curve.assignment, curve.terms), curve.sums)
    if curve.assignment.experiment.names.unit:
        shared = shared_products(curve.terms, curve.sums, curve.assignment, full=True)
        sizes, directions = np.linalg.eigh(shared / curve.sampling.n**2)
        covariance += (directions * sizes.clip(0)) @ directions.T
    return covariance + curve.bias.factors @ curve.bias.factors.T


@dataclass(frozen=True, eq=False)
class Band:
    """Intervals that hold at all of a curve's points at once."""

    intervals: Intervals
    largest: Floats  # draws of the largest |z| along the curve

    @staticmethod
    @one_thread()
    def of(curve: ClusterMeans, seed: int) -> "Band":
        covariance, intervals = covariance_of(curve), curve.intervals
        noisy = np.flatnonzero(intervals.se > 0)
        if not len(noisy):
            return Band(intervals, np.zeros(1))
        plain = not (intervals.allowance.any() or curve.assignment.experiment.names.unit)
        scale = np.sqrt((intervals.se**2 if plain else np.diag(covariance))[noisy])
        sizes, axes = np.linalg.eigh(covariance[np.ix_(noisy, noisy)] / np.outer(scale, scale))
        # The symmetric root is unique, so rounding cannot flip a direction and change the draws.
        root = (axes * np.sqrt(np.where(sizes > 1e-9, sizes, 0))) @ axes.T
        rng = np.random.default_rng([seed, 3])
        draws = (rng.standard_normal((_DRAWS // 10, len(noisy))) @ root for _ in range(10))
        return Band(intervals, np.concatenate([np.abs(z).max(axis=1) for z in draws]))

    @property
    def margins(self) -> Floats:
        """(2, points): how far the band reaches below each estimate, and above it."""
        level = self.intervals.level
        stretch = float(np.quantile(self.largest, level)) / normal_quantile(level)
        return self.intervals.margins * max(1, stretch)

    def p_value(self, point: int | None = None) -> float:
        """Against a curve that is 0 everywhere, by its plainest point or by a given one."""
        z = np.nanmax(self.intervals.z_scores(slice(None) if point is None else [point]), initial=0)
        return (1 + np.count_nonzero(self.largest >= z)) / (1 + len(self.largest))
