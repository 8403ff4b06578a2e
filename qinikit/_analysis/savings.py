"""How much variance augmentation saved, or would save."""

import numpy as np

from qinikit._analysis.fit import Fit, Track, plain_responses, plan, track_of
from qinikit._models.augment import augment


def _variance_ratio(augmented: Track, plain: Track) -> float:
    before = float(np.sum(plain.spread.se**2))
    return float(np.sum(augmented.spread.se**2)) / before if before > 0 else 1.0


def variance_kept(fit: Fit) -> float:
    """Augmented over plain variance, along the curve. A plain curve is set against centring."""
    experiment, estimator, settings = fit.experiment, fit.estimator, fit.plan.settings
    if fit.augmented:
        return _variance_ratio(
            fit.gain, track_of(fit.plan, estimator, plain_responses(experiment)[0])
        )
    centred = augment(experiment, "mean", estimator.by_unit, 2, settings.seed)[0]
    dense = plan(experiment, settings, fit.plan.score, True, fit.plan.counts)
    return _variance_ratio(track_of(dense, estimator, centred), fit.gain)
