"""Differences between two curves on the same clusters. Their shared noise cancels."""

from dataclasses import replace
from functools import partial

import numpy as np

from qinikit._engine.terms import ROUNDING
from qinikit._errors import QiniError
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._uncertainty.spread import Spread
from qinikit._uncertainty.track import Doubt, Track, all_sums, area_sums, difference


def check_dense(n_points: int, what: str) -> None:
    if n_points > MAX_DENSE_POINTS:
        raise QiniError(
            f"{what} visits every cluster at every point, and takes at most {MAX_DENSE_POINTS:,} "
            f"points. This curve has {n_points:,}: estimate it again with a lower n_points."
        )


def _doubt(first: Doubt | None, second: Doubt | None) -> Doubt | None:
    if first is None or second is None:
        return first or second
    if first.model is second.model:
        return Doubt(first.loadings - second.loadings, None)
    # Both curves start from the same true value, so their doubts about it cancel, and what is left
    # of it is how far their two estimates of it are apart.
    apart = np.full((len(first.loadings), 1), first.origin - second.origin)
    loadings = np.hstack([first.loadings, second.loadings, apart])
    loadings[0] = 0
    return Doubt(loadings, None)


def _unmeasured(first: Track, second: Track) -> Track:
    """All of the difference's track but its sums."""
    return replace(
        first,
        terms_of=partial(difference, first.terms_of, second.terms_of, 1.0),
        sampling=second.sampling if first.sampling.valid else first.sampling,
        unseen=np.maximum(first.unseen, second.unseen),
        identified=first.identified & second.identified,
        shift=first.shift - second.shift,
        tails=None,
        doubt=_doubt(first.doubt, second.doubt),
    )


def pointwise_difference(first: Track, second: Track) -> Track:
    check_dense(len(first.unseen) - 1, "A pointwise difference")
    gap = _unmeasured(first, second)
    sums, areas = gap.parts.gather(partial(all_sums, gap.terms_of))
    size = np.nanmax([first.spread.se, second.spread.se])
    real = np.sqrt(sums.squares) / gap.sampling.n > ROUNDING * size
    # Curves that agree in every cluster are equal by construction, unless too few clusters count.
    exact = ~real & ~(first.spread.thin | second.spread.thin)
    doubt = gap.doubt and replace(gap.doubt, loadings=gap.doubt.of_gains * real[:, None])
    measured = {"sums": sums.where(real), "area_sums": areas, "shift": gap.shift * real}
    return replace(gap, exact=exact, doubt=doubt, **measured)  # type: ignore[arg-type]


def area_difference(first: Track, second: Track) -> Spread:
    gap = _unmeasured(first, second)
    return replace(gap, area_sums=gap.parts.gather(partial(area_sums, gap.terms_of))).area_spread


def difference_cautions(spread: Spread, first: str, second: str) -> list[str]:
    if not spread.doubtful or not np.nanmax(spread.effective, initial=0):
        return []
    cause = "A few extreme clusters pull"
    if spread.mostly_thin:
        cause = f"Only about {np.median(spread.effective[spread.thin]):,.0f} clusters carry"
    return [
        f"{cause} the difference between {first} and {second}. Its standard error cannot be "
        "trusted, so its interval was widened."
    ]
