"""Widgets on how each estimator works, and where it stops working."""

import math
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Floats
from qinikit._core.analysis import analyse
from qinikit._core.estimate import estimate
from qinikit._display import charts, theme
from qinikit._help import Interference
from qinikit._inputs.request import Request
from qinikit._simulator.market import simulate
from qinikit._toys import assignments, expectation
from qinikit.designs._assignment import coin_weights
from qinikit.estimators import fractional, ipw, naive
from qinikit.estimators._registry import look_up
from qinikit.widgets._explorer import Explorer, View, menu, sample_number, slider
from qinikit.widgets._parts import BLUE, OWN_COLOUR, PALE, PURCHASES, drawn


def matches() -> Explorer:
    """Light up the buyers whose discounts match a policy, as cluster size and propensity vary."""
    buyers = np.arange(400)

    def draw(n_items: int, p: float, sample: int) -> View:
        treated = np.random.default_rng(sample).random((12, 400))[:n_items] < p
        policy = np.arange(n_items) < math.ceil(n_items / 2)
        match = (treated == policy[:, None]).all(axis=0)
        chance = np.where(policy, p, 1 - p).prod()
        dots = pd.DataFrame(
            {"x": buyers % 25, "y": buyers // 25, "colour": np.where(match, BLUE, PALE)}
        )
        mark = {
            "mark": {"type": "circle", "size": 200, "opacity": 1, "aria": False},
            "encoding": {
                "x": {"field": "x", "type": "ordinal", "axis": None},
                "y": {"field": "y", "type": "ordinal", "axis": None},
                **OWN_COLOUR,
            },
        }
        note = f"The policy discounts the top {policy.sum()} of each buyer's {n_items} items."
        chart = charts.layers(
            [mark],
            "400 buyers: the blue ones match the policy",
            [note],
            data=charts.records(dots),
            height=330,
        )
        return chart, (
            f"{match.sum()} of 400 buyers match, where {400 * chance:.3g} are expected. Each "
            f"counts {1 / chance:,.1f} times, and the others do not count at all."
        )

    chances = [k / 10 for k in range(1, 10)]
    return Explorer(
        draw,
        n_items=slider("Items per buyer, M", range(1, 13), 3),
        p=slider("Propensity, p", chances, 0.5),
        sample=sample_number(),
    )


def exposure() -> Explorer:
    """Move from a world where only the count of discounts matters to one where it is which."""
    rules: dict[str, Any] = {"naive": naive, "fractional": fractional, "ipw": ipw}
    policies = np.tril(np.ones((5, 4)), -1)

    def draw(star: float) -> View:
        pull = (1 - star) * np.ones(4) + star * np.array([4, 0, 0, 0])

        def outcomes(w: Floats) -> Floats:
            return 0.2 + 0.12 * w - 0.025 * (pull @ w - pull * w)

        values = {
            name: [expectation(rule, outcomes, policy, 0.5)[0] for policy in policies]
            for name, rule in rules.items()
        } | {theme.TRUTH: [outcomes(policy).sum() for policy in policies]}
        gains = {name: np.array(value) - value[0] for name, value in values.items()}
        frames = {
            n: pd.DataFrame({"fraction": np.arange(5) / 4, "gain": g}) for n, g in gains.items()
        }
        chart = charts.curves(
            frames,
            "What each estimator gives on average (exact)",
            y_title=PURCHASES,
            y_domain=(-0.2, 0.5),
        )
        bias = np.abs(gains["fractional"] - gains[theme.TRUTH]).max()
        if star == 0:
            return chart, "All discounts steal alike, so fractional IPW lies exactly on the truth."
        return (
            chart,
            f"The top item steals the most, and fractional IPW is off by up to {bias:.3f}.",
        )

    return Explorer(draw, star=slider("Top item's extra pull", [k / 4 for k in range(5)], 0))


@cache
def _bias_and_variance(world: Interference) -> tuple[Floats, Floats, Floats]:
    """The truth, and by β the mean and variance, over all assignments of 40 buyers' 8 items."""
    market, size = simulate(40, 8, world), 8
    rows, chances = assignments(size, 0.5)
    ranks = np.argsort(np.argsort(-market.score(0.5).reshape(-1, size), axis=1), axis=1)
    buys = np.array(
        [market.probabilities(w[ranks].ravel()).reshape(-1, size).sum(axis=1).mean() for w in rows]
    )
    weights = np.array([coin_weights(rows.T == 1, 0.5, beta) for beta in range(1, size + 1)])
    weights -= weights[:, :1]
    means = weights @ (chances * buys)
    variances = weights**2 @ (chances * buys) - means**2  # a 0/1 outcome is its own square
    return means[-1], means, variances


def _error_by_beta(bias: Floats, noise: Floats, chosen: int) -> charts.Spec:
    parts = {"bias": bias, "noise": noise, "total error": bias + noise}
    data = pd.concat(
        pd.DataFrame({"beta": np.arange(1, 9), "error": np.sqrt(part), "series": name})
        for name, part in parts.items()
    )
    look = theme.by_series(list(parts))["color"]
    x = charts.axis("beta", "Order β", (1, 8), axis={"tickMinStep": 1})
    lines = {
        "mark": {"type": "line", "point": True, "clip": True},
        "encoding": {
            "x": x,
            "y": charts.axis("error", "Root mean square, per buyer", (0, 0.1)),
            "color": look | {"legend": {"title": None, "orient": "top-left"}},
        },
    }
    here = {"data": {"values": [{"beta": chosen}]}, "mark": "rule", "encoding": {"x": x}}
    return charts.layers([lines, here], "The error against β", data=charts.records(data), width=230)


def beta_order() -> Explorer:
    """Slide β between bias and variance, both worked out exactly for buyers of eight items."""
    worlds = ["max", "exp_decay", "product"]
    for world in worlds:
        _bias_and_variance(world)

    def draw(beta: int, n_buyers: int, world: str) -> View:
        truth, means, variances = _bias_and_variance(world)
        fraction, name = np.arange(9) / 8, f"beta={beta}"
        mean, reach = means[beta - 1], 2 * np.sqrt(variances[beta - 1] / n_buyers)
        frames = {
            name: pd.DataFrame(
                {"fraction": fraction, "gain": mean, "lower": mean - reach, "upper": mean + reach}
            ),
            theme.TRUTH: pd.DataFrame({"fraction": fraction, "gain": truth}),
        }
        chart = charts.curves(
            frames,
            "The mean estimate, and where 95% land",
            y_title=PURCHASES,
            y_domain=(-0.05, 0.25),
        ) | {"width": 340}
        bias, noise = (
            ((means - truth)[:, 1:] ** 2).mean(axis=1),
            variances[:, 1:].mean(axis=1) / n_buyers,
        )
        return {
            "hconcat": [chart, _error_by_beta(bias, noise, beta)],
            "resolve": charts.OWN_SCALES,
        }, (
            f"At β = {beta} the typical bias is {bias[beta - 1] ** 0.5:.4f} and the typical noise "
            f"{noise[beta - 1] ** 0.5:.4f}. With {n_buyers:,} buyers the total error is lowest at "
            f"β = {np.argmin(bias + noise) + 1}."
        )

    sizes = {f"{n:,}": n for n in (3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 10_000_000)}
    return Explorer(
        draw,
        beta=slider("Order β", range(1, 9), 1),
        n_buyers=slider("Buyers", sizes, 100_000),
        world=menu("World", worlds),
    )


def augmentation() -> Explorer:
    """Choose the outcome model and the covariate's strength, and see the interval shrink."""
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.tree import DecisionTreeRegressor

    models: dict[str, dict[str, Any]] = {
        "none": {},
        "mean (centring only)": {"model": "mean"},
        "least squares": {"covariates": "x"},
        "boosted trees": {
            "covariates": "x",
            "model": GradientBoostingRegressor(n_estimators=25, learning_rate=0.3, max_depth=3),
        },
        "one overgrown tree": {"covariates": "x", "model": DecisionTreeRegressor()},
    }
    rng, buyer = np.random.default_rng(0), np.repeat(np.arange(2_000), 3)
    df = pd.DataFrame({"c": buyer, "w": rng.integers(0, 2, 6_000), "s": rng.random(6_000)})
    df["x"], luck = rng.normal(size=2_000)[buyer], rng.normal(size=6_000)
    effects = np.sort(2 * df["s"] - 0.4)[::-1]  # its own lift, less 0.2 from each of two rivals
    truth = pd.DataFrame(
        {"fraction": np.arange(21) / 20, "gain": np.append(0, np.cumsum(effects))[::300] / 2_000}
    )
    rivals = df.groupby("c")["w"].transform("sum") - df["w"]
    roles = {
        "cluster": "c",
        "treatment": "w",
        "outcome": "y",
        "score": "s",
        "propensity": 0.5,
        "n_points": 20,
    }

    def draw(model: str, strength: float) -> View:
        habit = strength * (df["x"] + np.abs(df["x"]))
        data = df.assign(y=3 + habit + 2 * df["s"] * df["w"] - 0.2 * rivals + luck)
        plain, fit = (
            estimate(analyse(data, Request.of(roles | more)), look_up("additive"))
            for more in ({}, models[model])
        )
        chart = charts.curves(
            {"additive": drawn(fit), theme.TRUTH: truth},
            "The additive estimate, with its 95% interval",
            y_title="Extra spending per buyer",
            y_domain=(-3, 7),
        )
        before, after = plain.gain.intervals.se[-1], fit.gain.intervals.se[-1]
        return (
            chart,
            f"The standard error of treating all is {after:.2f}. With no model it is {before:.2f}.",
        )

    draw("least squares", 1)  # load statsmodels now, and not on the first move
    return Explorer(
        draw,
        model=menu("Outcome model", list(models)),
        strength=slider("Covariate's strength", [0, 0.5, 1, 2, 3], 2),
    )
