"""The estimators by name, and whether one suits an experiment."""

from typing import Any

import numpy as np

from qinikit._errors import QiniError, one_of, whole
from qinikit._inputs.experiment import Experiment
from qinikit._limits import MAX_BETA, MAX_SIZE_TIMES_BETA
from qinikit.estimators._additive import ADDITIVE
from qinikit.estimators._beta import of_order
from qinikit.estimators._fractional import FRACTIONAL
from qinikit.estimators._ipw import IPW
from qinikit.estimators._naive import NAIVE
from qinikit.estimators._rule import Estimator

FIXED = {estimator.name: estimator for estimator in (NAIVE, IPW, FRACTIONAL, ADDITIVE)}
BETA_RULES = ("auto", "mse")
#: The five strategies of the paper's experiments.
FIVE = ("naive", "ipw", "fractional", "additive", "beta=2")


def look_up(name: Any, beta: Any = None) -> Estimator | str:
    """The estimator, or the name of the rule that is to choose β. "beta=2" is short for both."""
    if isinstance(name, list | tuple) or isinstance(beta, list | tuple):
        raise QiniError("This call takes one estimator. For several, use df.qini.compare(...).")
    if isinstance(name, str) and name.startswith("beta=") and beta is None:
        text = name.removeprefix("beta=")
        name, beta = "beta", int(text) if text.isdecimal() else text
    if one_of("estimator", name, [*FIXED, "beta"]) != "beta":
        if beta is not None:
            raise QiniError(f'beta={beta!r} goes with estimator="beta", not with {name!r}.')
        return FIXED[name]
    if beta is None:
        raise QiniError('estimator="beta" needs its order: pass beta=2, say, or beta="auto".')
    if isinstance(beta, str):
        return one_of("beta", beta, BETA_RULES)
    return of_order(whole("beta", beta, 1))


def highest_beta(largest: int) -> int:
    """The highest order that the limits allow, short of the largest cluster's size."""
    return max(1, min(MAX_BETA, MAX_SIZE_TIMES_BETA // largest))


def one_propensity_per_cluster(experiment: Experiment) -> bool:
    p = experiment.propensity
    if not isinstance(p, np.ndarray):
        return True
    any_one = np.empty(experiment.n_clusters)
    any_one[experiment.cluster] = p
    return bool(np.abs(any_one[experiment.cluster] - p).max() < 1e-12)


def check_suits(estimator: Estimator, experiment: Experiment) -> None:
    sizes = experiment.sizes
    largest, beta = int(sizes.max()), estimator.order
    if highest_beta(largest) < beta < largest:
        raise QiniError(
            f"beta={beta} on a cluster of {largest:,} units is past the limits (β at most "
            f"{MAX_BETA}, and cluster size × β at most {MAX_SIZE_TIMES_BETA:,}). Its variance "
            'would be astronomical anyway. Use a lower β, or estimator="additive".'
        )
    if estimator.needs_one_propensity and not one_propensity_per_cluster(experiment):
        raise QiniError(
            f"The propensity {experiment.source.propensity!r} varies within clusters, and the "
            f'{estimator.name} estimator needs it constant there. Use estimator="additive", '
            '"beta" or "ipw".'
        )
