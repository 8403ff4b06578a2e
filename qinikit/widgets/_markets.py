"""Widgets on whole simulated marketplaces."""

from typing import Any

from qinikit import paper
from qinikit._analyses.curve.baseline import random_baseline
from qinikit._display import charts, theme
from qinikit._simulator.market import simulate
from qinikit.estimators._registry import FIVE
from qinikit.studies._summaries import metric_chart
from qinikit.widgets._explorer import Explorer, View, menu, sample_number, slider, switch
from qinikit.widgets._parts import PURCHASES, against, drawn, fits_on, holding, truth_on

_BUYERS = [500, 1_000, 2_000, 5_000, 10_000, 20_000]


def simulator() -> Explorer:
    """Set the simulator's main parameters, and see all five estimators against the truth."""

    def draw(noise: float, sample: int, top: float, n_buyers: int, **parameters: Any) -> View:
        market = simulate(1, **parameters).sample(n_buyers, sample)
        fits, truth = fits_on(market, FIVE, noise), truth_on(market, noise)
        errors = {
            name: (drawn(fit)["gain"] - truth["gain"]).abs().mean() for name, fit in fits.items()
        }
        ranked = ", ".join(
            f"{name} {errors[name]:.3f}" for name in sorted(errors, key=lambda n: errors[n])
        )
        title, axis = "Five estimates from one experiment", (-top / 4, top) if top else (-0.05, 0.2)
        chart = against(fits, truth, title, axis, clip=bool(top))
        return chart, f"Mean distance from the truth, closest first: {ranked}."

    return Explorer(
        draw,
        interference=menu("World", ["exp_decay", "max", "product", "none"]),
        n_items=slider("Items per buyer", range(1, 12), 5),
        n_buyers=slider("Buyers", _BUYERS, 20_000),
        propensity=slider("Propensity", [0.1, 0.3, 0.5, 0.7, 0.9], 0.5),
        discount=slider("Discount", [0.02, 0.04, 0.06, 0.08, 0.1], 0.08),
        responder_share=slider("Share that respond", [0.1, 0.25, 0.5, 0.75, 1], 0.5),
        temperature=slider("Temperature", [0.02, 0.05, 0.1, 0.3, 1], 0.1),
        decay=slider("Decay (exp_decay)", [0.3, 0.4, 0.5, 0.6], 0.5),
        margin=slider("Lowest margin", [0.01, 0.05, 0.1, 0.2], 0.1),
        noise=slider("Noise in the score", [0, 0.25, 0.5, 0.75, 1], 0),
        sample=sample_number(),
        top=slider("Top of the axis", {"fit": 0} | {f"{t:g}": t for t in (0.1, 0.2, 0.5, 1, 2)}, 0),
    )


def uncertainty() -> Explorer:
    """Draw new samples of any size, and see intervals, warnings and the random baseline."""

    def draw(estimator: str, n_buyers: int, n_items: int, sample: int, useless: bool) -> View:
        market = simulate(1, n_items, "max").sample(n_buyers, sample)
        fit, truth = (
            fits_on(market, [estimator], 1.0 * useless)[estimator],
            truth_on(market, 1.0 * useless),
        )
        frame = drawn(fit)
        frames = {
            estimator: frame,
            theme.RANDOM: drawn(random_baseline(fit), False),
            theme.TRUTH: truth,
        }
        title = "One experiment's curve, its 95% interval and its random baseline"
        inside = truth["gain"].between(frame["lower"], frame["upper"])[1:]
        edge = (fit.gain - random_baseline(fit).gain).area
        return charts.curves(
            frames, title, y_title=PURCHASES, y_domain=holding(frames, -0.1, 0.3)
        ), (
            f"The interval holds the truth at {inside.sum()} of {len(inside)} points. Area above "
            f"the random baseline: {edge!r}. {' '.join(map(str, fit.cautions))}"
        )

    return Explorer(
        draw,
        n_buyers=slider("Buyers, N", _BUYERS, 10_000),
        n_items=slider("Items per buyer, M", range(1, 12), 3),
        sample=sample_number(),
        useless=switch("Score is pure noise"),
        estimator=menu("Estimator", FIVE, "ipw"),
    )


def paper_results() -> Explorer:
    """Browse the full-size rerun of the paper's main experiment, world by world."""
    table = paper.load("cluster_size")
    domains = {
        "bias": (-0.07, 0.33),
        "variance": (1e-6, 0.3),
        "mse": (1e-6, 0.3),
        "coverage": (0, 1),
    }

    def draw(world: str, metric: str) -> View:
        rows = table[table["interference"] == world]
        largest = rows[rows["n_items"] == rows["n_items"].max()].set_index("estimator")[metric]
        figures = ", ".join(f"{name} {value:.2g}" for name, value in largest.items())
        chart = metric_chart(
            rows, metric, "n_items", f" ({world} world)", domains[metric], theme.HEIGHT
        )
        return chart, f"At {rows['n_items'].max()} items, with 100,000 buyers: {figures}."

    return Explorer(
        draw,
        world=menu("World", ["max", "product", "exp_decay"]),
        metric=menu("Measure", list(domains)),
    )
