"""Regression: a model g of the cluster's total given its treatments, corrected by a weight.

A cluster's term is g(π) + ω·(Y − g(W)). The model is in `qinikit._models`.
"""

from dataclasses import replace

from qinikit.estimators._rule import Estimator, weighting_the_total


def regression(order: int = 1) -> Estimator:
    """With the additive weight, or one of a higher order."""
    missed = "adds up over the treated units"
    if order > 1:
        missed = f"involves at most {order} treatments at a time"
    assumption = (
        "A cluster's total depends on how many of its units are treated and how high they score, "
        f"and whatever that model misses {missed}. This is an assumption, and not double "
        "robustness."
    )
    title = "regression" + f" with a correction of order {order}" * (order > 1)
    return replace(weighting_the_total("regression", title, assumption, order), modelled=True)
