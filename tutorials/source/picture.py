"""Draw the README's picture: python tutorials/source/picture.py"""

from pathlib import Path

import qinikit

market = qinikit.simulate(n_buyers=100_000, n_items=5, interference="product", seed=0)
both = market.data.qini.compare(
    "bought ~ treat(treated) + score(score) + cluster(buyer)",
    propensity=0.5,
    estimator=["naive", "additive"],
)
chart = both.plot(truth=market.true_curve()).vconcat[0]
chart = chart.properties(
    title="The usual curve (naive), qinikit's default (additive) and the truth"
)
chart.save(Path(__file__).parents[1] / "reference" / "curves.png", scale_factor=1.5)
