"""The estimators of Karlsson et al., and two penalised ones, written to be read.

Each function takes one cluster and returns its term. The mean of the terms over clusters
estimates the policy's value V(π), and V(π) − V(treat none) is its gain. `df.qini` computes the
same numbers for every threshold at once.

Examples
--------
>>> from qinikit import estimators
>>> cluster = dict(treated=[1, 0], outcome=[3, 1], policy=[1, 0], propensity=0.5)
>>> estimators.naive(**cluster), estimators.ipw(**cluster), estimators.additive(**cluster)
(8.0, 16.0, 12.0)
"""

from qinikit.estimators._additive import additive
from qinikit.estimators._anonymous import anonymous
from qinikit.estimators._beta import beta_ipw
from qinikit.estimators._fractional import fractional
from qinikit.estimators._ipw import ipw
from qinikit.estimators._naive import naive
from qinikit.estimators._regression import regression
from qinikit.estimators._shapes import shapes

__all__ = [
    "additive",
    "anonymous",
    "beta_ipw",
    "fractional",
    "ipw",
    "naive",
    "regression",
    "shapes",
]
