"""Draw the README's picture: python tutorials/source/picture.py"""

from pathlib import Path

import qinikit

design = qinikit.designs.Saturation([0, 0.25, 0.5, 0.75, 1])
market = qinikit.simulate(n_buyers=100_000, n_items=5, design=design, seed=0)
both = market.data.qini.compare(
    "bought ~ treat(treated) + score(score) + cluster(buyer)",
    design=design,
    estimator=["naive", "auto"],
)
chart = both.plot(truth=market.true_curve()).vconcat[0]
chart = chart.properties(
    title="The usual curve (naive), qinikit's (auto) and the truth"
)
chart.save(Path(__file__).parents[1] / "reference" / "curves.png", scale_factor=1.5)
