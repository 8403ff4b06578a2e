"""How an experiment was randomised. Pass one of these as ``design=``.

With a coin for each unit, hardly any large cluster is left untreated, so the start of the curve is
a guess. Letting each cluster draw its own share, with 0 among them, cures that.

Examples
--------
>>> import qinikit
>>> five = qinikit.designs.Saturation([0, 0.25, 0.5, 0.75, 1])
>>> df = qinikit.simulate(n_buyers=20_000, n_items=5, design=five, seed=0).data
>>> formula = "bought ~ treat(treated) + score(score) + cluster(buyer)"
>>> df.qini(formula, design=five, estimator="auto").valid
True
"""

from qinikit.designs._counts import Counts
from qinikit.designs._design import Coins, Design, Holdout, Saturation, WholeClusters
from qinikit.designs._plain import weight
from qinikit.designs._thresholds import Thresholds

__all__ = [
    "Coins",
    "Counts",
    "Design",
    "Holdout",
    "Saturation",
    "Thresholds",
    "WholeClusters",
    "weight",
]
