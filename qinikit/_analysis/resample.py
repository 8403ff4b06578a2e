"""The cluster bootstrap. Unlike the closed forms, it ranks the units anew each time."""

from dataclasses import replace

import numpy as np

from qinikit._analysis.fit import Fit, plan, steps_of
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment
from qinikit._limits import MAX_RESAMPLED_POINTS, MAX_RESAMPLED_ROWS, MAX_RESAMPLES
from qinikit._progress import progress
from qinikit._types import Floats


def resample(fit: Fit, n_resamples: int, seed: int) -> tuple[Floats, Floats]:
    """Gains and budgets, each (n_resamples, K + 1). Fitted outcome models stay as they are."""
    experiment, n_points = fit.experiment, len(fit.plan.fractions)
    most = min(
        MAX_RESAMPLES, MAX_RESAMPLED_ROWS // experiment.n_units, MAX_RESAMPLED_POINTS // n_points
    )
    if n_resamples > most:
        raise QiniError(
            f"{n_resamples:,} resamples of {experiment.n_units:,} rows at {n_points - 1:,} points "
            f"are past the limit, which is {most:,} here. Use fewer, or the closed forms in "
            "to_frame() and band()."
        )
    order = experiment.unit_order
    sizes = experiment.sizes[experiment.cluster_order]
    starts, n = np.cumsum(sizes) - sizes, len(sizes)
    rng = np.random.default_rng([seed, 4])
    draws = np.empty((2, n_resamples, n_points))
    draws[1] = fit.budget
    for index in progress(range(n_resamples), n_resamples, "Resampling clusters"):
        drawn = rng.integers(n, size=n)
        cluster = np.repeat(np.arange(n), sizes[drawn])
        shift = starts[drawn] - (np.cumsum(sizes[drawn]) - sizes[drawn])
        rows = order[np.arange(len(cluster)) + shift[cluster]]
        treated, p = experiment.treated[rows], experiment.propensity
        if experiment.source.propensity_estimated and 0 < treated.mean() < 1:
            p = float(treated.mean())
        responses = [response.values[rows] for response in fit.responses]
        sample = Experiment(
            cluster=cluster,
            treated=treated,
            propensity=p[rows] if isinstance(p, np.ndarray) else p,
            outcome=responses[0],
            cost=responses[1] if len(responses) > 1 else None,
            scores=(experiment.scores[fit.plan.score][rows],),
            source=experiment.source,
        )
        settings = replace(fit.plan.settings, seed=int(rng.integers(2**32)))
        ranked = plan(sample, settings, 0, fit.augmented)
        for track, response in zip(draws, responses, strict=False):
            track[index] = steps_of(ranked, fit.estimator, response).sums.total / n
    return draws[0], draws[1]
