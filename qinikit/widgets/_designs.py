"""Widgets on designs whose share varies by cluster, and on the regression that uses them."""

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebvander

from qinikit._analyses.spillover import spillover
from qinikit._arrays import Floats
from qinikit._display import charts, theme
from qinikit._simulator.market import simulate
from qinikit._toys import two_stage_trial
from qinikit.designs._count_distribution import count_distribution
from qinikit.designs._design import Coins, Saturation, binomial
from qinikit.estimators._shapes import GROUPS, OF_COUNT, count_shapes, shapes
from qinikit.estimators._tuning import PRIOR_CENTRES
from qinikit.widgets._explorer import Explorer, View, menu, slider
from qinikit.widgets._parts import BLUE, OWN_COLOUR, PURCHASES, drawn, fits_on, truth_on

_COUNT = "Items discounted, of the buyer's 10"
_SIZE, _CHOSEN, _BUYERS = 10, 3, 100_000


def shares() -> Explorer:
    """Spread the buyers' treated shares apart, and see the origin stop being a guess."""
    n, size = 30_000, 10
    truth = truth_on(simulate(n, size, "max"), 0.5)  # the buyers do not depend on the design

    def view(spread: float) -> View:
        design = Saturation(np.round(0.5 + spread * np.linspace(-0.5, 0.5, 5), 6).tolist())
        fit = fits_on(simulate(n, size, "max", design=design), ["regression"], 0.5)["regression"]
        buyers = n * design.count_chances(size)
        colours = ["#D55E00"] + [BLUE] * size
        counts = pd.DataFrame({"k": range(size + 1), "buyers": buyers, "colour": colours})
        place = {
            "x": {"field": "k", "type": "ordinal", "title": _COUNT, "axis": {"labelAngle": 0}},
            "y": charts.axis("buyers", "Buyers", (0, 8_000)),
        }
        bars = [{"mark": "bar", "encoding": place | OWN_COLOUR}]
        left = charts.layers(
            bars, "What the experiment tries", data=charts.records(counts), width=220
        )
        frames = {"regression": drawn(fit), theme.TRUTH: truth}
        right = charts.curves(
            frames, "The curve that it gives", y_title=PURCHASES, y_domain=(-0.15, 0.35)
        )
        margin = np.ptp(fit.gain.intervals.limits(), axis=0)[1:].mean() / 2
        return {"hconcat": [left, right | {"width": 340}], "resolve": charts.OWN_SCALES}, (
            f"With the shares {', '.join(f'{share:g}' for share in design.shares)}, about "
            f"{buyers[0]:,.0f} of {n:,} buyers see no discount. The interval is ±{margin:.3f} on "
            f"average, for a true gain of up to {truth['gain'].iloc[-1]:.3f}."
        )

    views = {spread: view(spread) for spread in (0, 0.2, 0.4, 0.6, 0.8, 1)}
    return Explorer(
        lambda spread: views[spread], spread=slider("Spread of the shares", list(views), 0)
    )


def spillovers() -> Explorer:
    """Set how much the treated help or harm their neighbours, and see it in a two-stage trial."""

    def draw(strength: float, n_towns: int) -> View:
        formula = "hired ~ treat(coached) + cluster(town) + saturation(share)"
        found = spillover(two_stage_trial(strength, n_towns), formula)
        chart = found._chart()
        for layer in chart["layer"]:
            layer["encoding"]["y"]["scale"] = {"domain": [0.1, 0.9]}
        effects = found.to_frame().set_index(["effect", "saturation", "versus"])
        direct = effects.loc["direct"].loc[0.5].iloc[0]
        everyone = effects.loc["overall", 1, 0]
        return chart, (
            f"Within a half-coached town, the coached are ahead by {direct['estimate']:.2f}. "
            "Coaching a whole town, in place of none, changes its rate by "
            f"{everyone['estimate']:.2f} ({everyone['lower']:.2f} to {everyone['upper']:.2f})."
        )

    strengths = [k / 20 for k in range(-4, 5)]
    return Explorer(
        draw,
        strength=slider("Effect on neighbours", strengths, 0),
        n_towns=slider("Towns", [50, 100, 200, 400, 800], 400),
    )


def _mean_and_se(weights: Floats, chances: Floats, total: Floats) -> tuple[float, float]:
    """Of a weighted and centred 0/1 outcome. Each cell has a weight, a chance and a mean total."""
    mean, level = chances @ (weights * total), chances @ total
    squares = weights**2 * (total * (1 - total) + (total - level) ** 2)
    return float(mean), float(np.sqrt((chances @ squares - mean**2) / _BUYERS))


def regression() -> Explorer:
    """Fit a buyer's response with the orders up to β, or with every order, shrunk."""
    k = np.arange(11)
    responses = {
        "levels off": 0.1 * -np.expm1(-k / 1.5),
        "adds up": 0.01 * k,
        "threshold": 0.1 * (k >= 3),
    }
    designs = {
        "coins": binomial(10, 0.5),
        "five shares": Saturation(np.arange(5) / 4).count_chances(10),
    }
    orders = {"β = 1": 1, "β = 2": 2, "β = 3": 3, "β = 10": _SIZE, "all, shrunk": 0}

    def draw(beta: int, world: str, design: str) -> View:
        chances, y = designs[design], 0.15 + responses[world]
        if beta:
            x, penalties = chebvander(1 - 2 * k / _SIZE, beta), np.zeros(beta + 1)
        else:  # each τ is at its prior's centre, for the true effect
            sizes = (y[-1] - y[0]) * np.take(PRIOR_CENTRES, GROUPS[OF_COUNT])
            x, level = np.column_stack([k**0, k, count_shapes(k, _SIZE)]), chances @ y
            penalties = np.array([0, 0, *level * (1 - level) / (_BUYERS * sizes**2)])
        hat = x @ np.linalg.solve(x.T * chances @ x + np.diag(penalties), x.T)
        fitted = hat @ (chances * y)
        mean, noise = _mean_and_se(hat[-1] - hat[0], chances, y)
        estimator = {0: "regression", _SIZE: "ipw"}.get(beta, f"beta={beta}")
        data = pd.DataFrame({"k": k, "truth": y, "fitted": fitted, "chance": chances})
        place = {"x": charts.axis("k", _COUNT, (-0.3, 10.3))}
        height = charts.axis("truth", "Chance of a purchase", (0.1, 0.3))
        size = {
            "field": "chance",
            "type": "quantitative",
            "legend": None,
            "scale": {"domain": [0, 0.25], "range": [8, 700]},
        }
        line = {
            "type": "line",
            "color": theme.COLOURS[estimator],
            "strokeWidth": 2.5,
            "clip": True,
        }
        marks: list[charts.Spec] = [
            {
                "mark": {"type": "line", "color": "black", "strokeDash": [6, 4]},
                "encoding": place | {"y": height},
            },
            {
                "mark": {"type": "circle", "color": "#777777"},
                "encoding": place | {"y": height, "size": size},
            },
            {"mark": line, "encoding": place | {"y": height | {"field": "fitted"}}},
        ]
        note = "The truth is dashed, and the fit solid. A dot's area is its share of the buyers."
        return charts.layers(
            marks, "A model of the buyer's total", [note], data=charts.records(data)
        ), (
            f"The model says that discounting all gains {mean:.3f}; the truth is "
            f"{y[-1] - y[0]:.3f}. With {_BUYERS:,} buyers its standard error would be {noise:.3f}."
        )

    return Explorer(
        draw,
        beta=slider("Orders kept", orders, 1),
        world=menu("World", list(responses)),
        design=menu("Design", list(designs)),
    )


def _heat_map(a: Floats, b: Floats, values: Floats, title: str, scale: charts.Spec) -> charts.Spec:
    data = pd.DataFrame({"a": a, "b": b, "value": values})
    axis = {"type": "ordinal", "axis": {"labelAngle": 0}}
    place = {
        "x": axis | {"field": "b", "title": f"b: discounts on the other {_SIZE - _CHOSEN}"},
        "y": axis | {"field": "a", "title": f"a: on the policy's {_CHOSEN}", "sort": "descending"},
    }
    value = {"field": "value", "type": "quantitative"}
    corners = {"filter": f"datum.b == 0 && datum.a % {_CHOSEN} == 0"}
    marks: list[charts.Spec] = [
        {
            "mark": "rect",
            "encoding": place
            | {"color": value | {"scale": scale | {"interpolate": "rgb"}, "legend": None}},
        },
        {"mark": "text", "encoding": place | {"text": value | {"format": ".2f"}}},
        {
            "transform": [corners],
            "mark": {"type": "rect", "filled": False, "stroke": "black", "strokeWidth": 2.5},
            "encoding": place,
        },
    ]
    return charts.layers(marks, title, data=charts.records(data), width=330, height=170)


def surface() -> Explorer:
    """Drag the regression's penalty, and see its weight move between the plane and the corners."""
    a, b = (1.0 * x.ravel() for x in np.mgrid[: _CHOSEN + 1, : _SIZE - _CHOSEN + 1])
    k, curved = (a + b).astype(int), shapes(a, b, _SIZE)
    policy = _CHOSEN * (_SIZE - _CHOSEN + 1)  # the place of (m, 0) among the cells
    worlds = {
        "levels off": 0.12 * -np.expm1(-(a + 0.4 * b) / 1.5),
        "adds up": 0.03 * a + 0.005 * b,
        "threshold": 0.1 * (a + b >= 3),
        "two kinds": 0.08 * (2 - 0.4**a - 0.4**b),
    }
    designs = {"coins": Coins(), "five shares": Saturation(np.arange(5) / 4)}

    def draw(penalty: float, world: str, design: str) -> View:
        distribution, total = count_distribution(designs[design], _SIZE), 0.15 + worlds[world]
        given_k = distribution.overlaps[_CHOSEN, k, a.astype(int)]
        chances, at_random = distribution.f[k] * given_k, np.equal.outer(k, k) * given_k
        x = np.column_stack([a**0, a, b, curved - at_random @ curved * ~OF_COUNT])
        ridge = x.T * chances @ x + np.diag([0, 0, 0] + [penalty] * len(GROUPS))
        weights = x @ np.linalg.solve(ridge, x[policy] - x[0])
        mean, noise = _mean_and_se(weights, chances, total)
        gain, of_count = total[policy] - total[0], at_random[policy] @ total - total[0]
        blues = {"domain": [0.15, 0.32], "range": ["#F7FBFF", "#56B4E9"]}
        signed = {"domain": [-0.6, 0, 0.6], "range": ["#E69F00", "white", "#56B4E9"], "clamp": True}
        maps = [
            _heat_map(a, b, total, "G(a, b): the chance of a purchase", blues),
            _heat_map(
                a, b, (chances * weights).round(2) + 0.0, "Each cell's weight × chance", signed
            ),
        ]
        return {"hconcat": maps, "resolve": charts.OWN_SCALES}, (
            f"The true gain, from one outlined corner to the other, is {gain:.3f}: {of_count:.3f} "
            f"for how many, and {gain - of_count:z.3f} for which ones. On average the estimate is "
            f"{mean:.3f}, and with {_BUYERS:,} buyers its standard error is {noise:.3f}."
        )

    penalties = {f"1e{power}": 10.0**power for power in range(-7, 2)}
    return Explorer(
        draw,
        penalty=slider("Penalty λ", penalties, 10.0),
        world=menu("World", list(worlds)),
        design=menu("Design", list(designs)),
    )
