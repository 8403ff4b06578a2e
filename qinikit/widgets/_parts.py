"""Pieces that several widgets share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.curve.frames import curve_frame
from qinikit._core.analysis import analyse
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._display import charts, theme
from qinikit._inputs.request import Request
from qinikit._simulator.market import Market
from qinikit.estimators._registry import look_up
from qinikit.studies._run import ROLES

N_POINTS = 20
PURCHASES = "Extra purchases per buyer"
BLUE, PALE = "#0072B2", "#DDDDDD"
#: Draw each mark in the colour that its row names.
OWN_COLOUR = {"color": {"field": "colour", "type": "nominal", "scale": None}}


def fits_on(market: Market, estimators: Sequence[str], noise: float = 0) -> dict[str, Fit]:
    df = market.frame(list(ROLES.values())).assign(score=market.score(noise))
    world = market._world
    how = {"propensity": world.propensity} if world.design is None else {"design": world.design}
    analysis = analyse(df, Request.of(ROLES | how | {"score": "score", "n_points": N_POINTS}))
    return {name: estimate(analysis, look_up(name)) for name in estimators}


def truth_on(market: Market, noise: float = 0) -> pd.DataFrame:
    return market.true_curve(market.score(noise), N_POINTS, cost=False).to_frame()[
        ["fraction", "gain"]
    ]


def drawn(fit: Fit, interval: bool = True) -> pd.DataFrame:
    return curve_frame(fit, "cluster")[["fraction", "gain"] + ["lower", "upper"] * interval]


def holding(frames: Mapping[str, pd.DataFrame], low: float, high: float) -> tuple[float, float]:
    """An axis from `low` to `high`, which grows in steps where a line would leave it."""
    gains, step = pd.concat(frame["gain"] for frame in frames.values()), (high - low) / 5
    below, above = np.ceil(np.fmax([low - gains.min(), gains.max() - high], 0) / step)
    return low - step * below, high + step * above


def against(
    fits: Mapping[str, Fit],
    truth: pd.DataFrame,
    title: str,
    y_domain: Sequence[float],
    clip: bool = False,
) -> charts.Spec:
    """Curves and the truth on steady axes. More than two ribbons would hide the lines."""
    frames = {name: drawn(fit, interval=len(fits) <= 2) for name, fit in fits.items()}
    frames[theme.TRUTH] = truth
    y_domain = y_domain if clip else holding(frames, *y_domain)
    return charts.curves(frames, title, y_title=PURCHASES, y_domain=y_domain)


def bars(
    values: Mapping[str, float],
    title: str,
    x_title: str,
    domain: Sequence[float],
    colours: Sequence[str],
    **size: Any,
) -> charts.Spec:
    data = pd.DataFrame({"name": list(values), "value": list(values.values()), "colour": colours})
    place = {
        "y": {
            "field": "name",
            "type": "nominal",
            "sort": None,
            "title": None,
            "axis": {"labelLimit": 300, "labelFontSize": 12},
        },
        "x": charts.axis("value", x_title, domain),
    }
    label = {"text": {"field": "value", "type": "quantitative", "format": ".3f"}}
    marks: list[charts.Spec] = [
        {"mark": {"type": "bar", "clip": True}, "encoding": place | OWN_COLOUR},
        {"mark": {"type": "text", "align": "left", "dx": 4}, "encoding": place | label},
    ]
    return charts.layers(marks, title, data=charts.records(data), **size)
