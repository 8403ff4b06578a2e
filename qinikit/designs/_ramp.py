"""A test that was ramped up: its shares follow time, and so does the outcome, as a rule."""

import numpy as np

from qinikit._errors import Caution
from qinikit.designs._assignment import Assignment

_SAMPLE = 2_000
#: A chi-square of two degrees of freedom passes this once in 100,000 times.
_RAMP_CHI_SQUARED = 23
RAMP_ADVICE = (
    "If the test was ramped up, pass the period as strata=, and leave out any design, saturation "
    "or propensity that took the shares to be drawn at random."
)


def ramp_cautions(assignment: Assignment) -> list[Caution]:
    """Whether the treated share rises, falls or peaks along the clusters' labels."""
    experiment, p = assignment.experiment, assignment.propensity
    n, names = experiment.n_clusters, experiment.names
    if n == experiment.n_units or n < 20 or assignment.whole_clusters or names.unit:
        return []  # ids of units and of whole arms are often given out arm by arm
    some = np.arange(0, n, -(-n // _SAMPLE))
    if experiment.labels is not None:
        labels = experiment.labels[some]
        if labels.dtype == object:  # so that "u9" comes before "u10"
            labels = np.array([f"{label!s:>40}" for label in labels])
        some = some[np.argsort(labels, kind="stable")]
    if experiment.saturation is None:
        share = experiment.counts[some] / experiment.sizes[some]
    else:
        share = experiment.per_cluster(experiment.saturation)[some]
    chance = experiment.totals(p)[some] / experiment.sizes[some] if np.ndim(p) else p  # type: ignore
    surplus = share - chance - np.mean(share - chance)
    place = np.linspace(-1, 1, len(some))
    shapes = np.array([place, place**2 - np.mean(place**2)])
    # As in the checks of balance, the larger of two variances guards against a few outliers.
    variance = np.maximum(shapes**2 @ surplus**2, (shapes**2).sum(axis=1) * np.mean(surplus**2))
    if np.ptp(surplus) < 1e-9 or np.sum((shapes @ surplus) ** 2 / variance) < _RAMP_CHI_SQUARED:
        return []
    first, middle, last = (f"{third.mean():.0%}" for third in np.array_split(share, 3))
    seen = (
        f"the treated share follows the order of {names.cluster!r}, with {first}, {middle} and "
        f"{last} in its first, middle and last third"
    )
    finding = (
        f"T{seen[1:]}. If the labels follow time, as in a ramp-up, any trend in the outcome passes "
        "for an effect."
    )
    advice = f"{RAMP_ADVICE} If the labels were given after the draw, all is well."
    return [Caution("ramp-up", finding, advice, seen)]
