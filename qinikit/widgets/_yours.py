"""Widgets on the user's own data."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.curve import pages
from qinikit._analyses.curve.baseline import random_baseline
from qinikit._analyses.curve.call import QiniCurve
from qinikit._analyses.curve.decision import at_fractions
from qinikit._analyses.curve.frames import axis_titles, curve_frame
from qinikit._core.analysis import analyse
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._display import charts, theme
from qinikit._errors import QiniError
from qinikit._help import documented
from qinikit._inputs.request import Request
from qinikit.estimators._registry import FIVE, look_up
from qinikit.widgets._explorer import Explorer, View, menu, slider, switch
from qinikit.widgets._parts import drawn

_ZOOMS = {f"{zoom}×": zoom for zoom in (0.1, 0.3, 1, 3, 10, 30)}


@documented(keywords=Request.names("estimator", "beta", "policy", "slots"))
def explore(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Explorer:
    """Switch between estimators on your own experiment.

    It takes the keywords of `qinikit.qini`, other than `estimator`, `beta` and `slots`. With no
    covariates or model, a switch subtracts the mean outcome.
    """
    given = analyse(
        df, Request.of({"formula": formula, **arguments}, "estimator", "beta", "policy", "slots")
    )
    # The axis is set once, by the two most precise estimators, and moves only with the zoom.
    steady = []
    for name in ("naive", "additive"):
        with suppress(QiniError):  # a design or an outcome may rule one of them out
            steady.append(drawn(estimate(given, look_up(name), centred=True)))
    values = (
        pd.concat(steady or [drawn(estimate(given, "auto"))]).drop(columns="fraction").to_numpy()
    )
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max() + 1e-9

    @cache  # the zoom and the baseline redraw the same fit
    def fitted(estimator: str, centre: bool) -> Fit:
        return estimate(given, look_up(estimator), centred=centre)

    def draw(estimator: str, zoom: float, baseline: bool, centre: bool = False) -> View:
        fit = fitted(estimator, centre)
        frames = {estimator if fit.valid else theme.INVALID: drawn(fit)}
        if baseline:
            frames[theme.RANDOM] = drawn(random_baseline(fit), interval=False)
        axes = axis_titles(fit, "fraction", "cluster")
        axes["y_domain"] = 1.1 * low / zoom, 1.1 * high / zoom
        notes = [fit.reason, f"Assumes: {fit.estimator.assumption}"]
        notes.append(pages.gaps(fit) or f"Area: {fit.gain.area!r}.")
        notes += [pages.baseline_note(fit)] * baseline + [f"Warning: {c}" for c in fit.cautions]
        title = pages.heading(fit)
        return charts.curves(frames, title, **axes), " ".join(filter(None, notes))

    centre = {} if given.augmented else {"centre": switch("Centre the outcome", True)}
    return Explorer(
        draw,
        estimator=menu(
            "Estimator", [*FIVE, "beta=3", "beta=auto", "regression", "auto"], "additive"
        ),
        zoom=slider("Zoom", _ZOOMS, 1),
        baseline=switch("Random baseline"),
        **centre,
    )


def budget(curve: QiniCurve) -> Explorer:
    """Drag the budget along a curve, and read off the gain and the threshold.

    On a curve with `slots`, the slider counts those.

    Parameters
    ----------
    curve : QiniCurve
        As ``df.qini(...)`` returns it.
    """
    if not isinstance(curve, QiniCurve):
        raise QiniError("This widget takes one curve, as df.qini(...) returns it.")
    fit = curve._fit
    frames = {curve.estimator: curve_frame(fit, "cluster")}
    # The slider stops at the curve's own points, which are real policies that are known already.
    spent = np.nan_to_num(fit.budget, nan=-np.inf)
    points = [np.argmax(spent >= aim * (1 - 1e-9)) for aim in np.linspace(0, spent.max(), 21)]
    fractions = {float(spent[point]): fit.fractions[point] for point in points}
    over, label = "budget", "Budget per cluster"
    if fit.slots:
        fractions, over, label = dict(enumerate(fit.fractions)), "slots", "Slots in each cluster"
    axes = axis_titles(fit, "fraction" if fit.slots else "budget", "cluster")

    def draw(spend: float) -> View:
        decision = at_fractions(fit, [fractions[spend]], 1)[0]
        chart = charts.curves(frames, pages.heading(fit), **axes)
        place = pd.DataFrame({over: [getattr(decision, over)], "gain": [decision.estimate]})
        here = {"data": charts.records(place)}
        x, y = ({"field": field, "type": "quantitative"} for field in (over, "gain"))
        chart["layer"] += [
            here | {"mark": "rule", "encoding": {"x": x}},
            here
            | {
                "mark": {"type": "circle", "size": 90, "color": "black", "opacity": 1},
                "encoding": {"x": x, "y": y},
            },
        ]
        return chart, pages.decision_text(fit, decision, "cluster").replace("\n", " ")

    options = {f"{spend:.4g}": spend for spend in fractions}
    start = list(options.values())[max(len(options) * 3 // 10, bool(fit.slots))]
    return Explorer(draw, spend=slider(label, options, start))
