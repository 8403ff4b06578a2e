"""Features of a cluster that no treatment moves.

They cancel in every gain, but the fit needs them. A feature such as the best score among the
treated depends on the cluster's scores as well as on its coins. If those scores also set the
cluster's outcome with nobody treated, the feature is credited with that, however many clusters
there are. So whatever a moved feature can tell of a cluster, some control must tell better.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from qinikit._models.curves import bends, knots, soft_steps
from qinikit._types import Floats

FREE = "free"
#: How many of a cluster's best units, and of its worst, are looked at one by one.
PLACES = 6
_MOST_SIZES = 25


@dataclass(frozen=True, eq=False)
class Profile:
    """Some clusters, apart from their treatments. Each last axis runs over them."""

    sizes: Floats
    relative: Floats  # the sizes over the experiment's mean size
    means: Mapping[str, Floats]  # of powers of u, scaled to be about 1
    best: Floats  # (places, N): u from the top down, and 0 once the units run out
    worst: Floats  # (places, N): 1 − u from the bottom up
    lots: Floats  # (steps, N): the mean of each step between lots
    covariates: list[Floats]  # standardised means


def _fading(values: Floats, rate: float) -> Floats:
    """A mean over the places, in which each counts `rate` times as much as the one before."""
    return (np.float32(1 - rate) * np.float32(rate) ** np.arange(len(values), dtype="f")) @ values


def _of_scores(profile: Profile, largest: int) -> Iterator[Floats]:
    best, means, relative = profile.best, profile.means, profile.relative
    cubes, worst = best * best * best, profile.worst * profile.worst * profile.worst
    high, low = means["high"], means["low"]
    for rate in (0, 0.6):
        yield from (_fading(x, rate) for x in (best, cubes, cubes * cubes * cubes, worst))
        yield _fading(worst, rate) * high * relative
    for other in best[1 : min(largest, 3)]:
        yield from bends(best[0] - other, 0.05, 0.18)
    yield from (relative * a * b for a, b in ((high, high), (high, low), (low, low)))
    if largest > 2:
        for mean in (high, low, means["highest"], (high - low + 3) / 3):
            yield from bends(mean * relative, 0.35, 0.35)


def controls(profile: Profile, sizes: Mapping[int, int]) -> Iterator[tuple[str, Floats]]:
    """Each control with its kind. `sizes` counts the whole experiment's clusters."""
    ragged, means, relative = len(sizes) > 1, profile.means, profile.relative
    free: list[Floats] = [np.ones(len(relative)), *(mean * relative for mean in means.values())]
    free += [relative, relative**2, means["high"], means["low"]] * ragged + profile.covariates
    free += [mean * relative for mean in profile.covariates if ragged]
    yield from ((FREE, values) for values in free)
    if max(sizes) > 1:
        yield from (("scores: controls", x) for x in _of_scores(profile, max(sizes)))
    if len(sizes) > 3:
        steps = soft_steps(profile.sizes, knots(sizes, _MOST_SIZES))
        yield from (("sizes: controls", step) for step in steps)
    if len(profile.lots):
        lot = profile.lots.mean(axis=0)
        mixed = [lot * lot, lot**3, lot * means["high"], lot * means["low"], lot * profile.best[0]]
        for values in (*profile.lots, *mixed):
            yield from (("lots: controls", values * by) for by in (1, relative)[: 1 + ragged])
