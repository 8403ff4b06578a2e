"""A band that holds the whole true curve at once (a sup-t band)."""

import numpy as np

from qinikit._analysis.fit import Track, check_dense
from qinikit._types import Floats
from qinikit._uncertainty.spread import normal_quantile

_DRAWS = 20_000


def band_reach(track: Track, seed: int) -> Floats:
    """The pointwise half-widths, stretched to the quantile of the largest |z| along the curve."""
    spread = track.spread
    check_dense(len(spread.mean) - 1, "A band")
    noisy = np.flatnonzero(spread.se > 0)
    if not len(noisy):
        return spread.reach
    products = np.zeros((len(spread.mean),) * 2)
    for slab in track.terms.slabs():
        products += slab @ slab.T
    n, se, mean = track.n_clusters, spread.se[noisy], spread.mean[noisy]
    covariance = (products[np.ix_(noisy, noisy)] - n * np.outer(mean, mean)) / (n - 1) / n
    sizes, directions = np.linalg.eigh(covariance / np.outer(se, se))
    # The symmetric root is unique, so rounding cannot flip a direction and change the draws.
    root = (directions * np.sqrt(np.where(sizes > 1e-9, sizes, 0))) @ directions.T
    rng = np.random.default_rng([seed, 3])
    largest = [
        np.abs(rng.standard_normal((_DRAWS // 10, len(noisy))) @ root).max(axis=1)
        for _ in range(10)
    ]
    stretch = np.quantile(largest, spread.level) / normal_quantile(spread.level)
    return spread.reach * max(1, stretch)
