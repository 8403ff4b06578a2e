"""Widgets on the user's own data."""

from __future__ import annotations

import warnings
from contextlib import suppress
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.curve import pages
from qinikit._analyses.curve.baseline import random_baseline
from qinikit._analyses.curve.call import QiniCurve
from qinikit._analyses.curve.frames import axis_titles, curve_frame
from qinikit._core.analysis import analyse
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._display import charts, theme
from qinikit._errors import QiniError, QiniWarning
from qinikit._help import documented
from qinikit._inputs.request import Request
from qinikit.estimators._registry import FIVE, look_up
from qinikit.widgets._explorer import Explorer, View, menu, slider, switch
from qinikit.widgets._parts import drawn

_ESTIMATORS = [*FIVE, "beta=3", "beta=auto", "regression", "auto"]
_ZOOMS = {f"{zoom}×": zoom for zoom in (0.1, 0.3, 1, 3, 10, 30)}


@documented(keywords=Request.names("policy", "slots"))
def explore(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Explorer:
    """Switch between estimators on your own experiment.

    It takes the keywords of `qinikit.qini`, other than `slots`. It opens on the `estimator` that
    you name. With no covariates or model, a switch subtracts the mean outcome.
    """
    request = Request.of({"formula": formula, **arguments}, "policy", "slots")
    chosen = look_up(request.estimator, request.beta)
    first = chosen if isinstance(chosen, str) else chosen.name
    given = analyse(df, request)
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
        estimator=menu("Estimator", list(dict.fromkeys([*_ESTIMATORS, first])), first),
        **centre,
        zoom=slider("Zoom", _ZOOMS, 1),
        baseline=switch("Random baseline"),
    )


def _stops(fit: Fit) -> tuple[str, str, list[float]]:
    """The argument of `at` that the slider sets, its label, and its values."""
    if fit.slots:
        return "slots", "Slots in each cluster", list(range(len(fit.fractions)))
    if not np.isfinite(fit.budget).all() and not fit.stepwise:
        return "fraction", "Fraction treated", [k / 20 for k in range(21)]
    # A stop is exactly the number on its label. Rounding down keeps the last one on the curve.
    # Where the curve has only a few policies, rounding up lets each stop pay for its own.
    spent = np.unique(np.append(0, fit.budget[np.isfinite(fit.budget)]).clip(0))
    budgets = np.linspace(0, spent[-1], 21)
    if fit.stepwise:
        budgets = spent[np.searchsorted(spent, budgets * (1 - 1e-9))]
    digits = Context(3, ROUND_CEILING if fit.stepwise else ROUND_FLOOR)
    rounded = {float(digits.create_decimal(f"{budget:.12g}")) for budget in budgets}
    return "budget", "Budget per cluster", sorted(rounded)


def budget(curve: QiniCurve) -> Explorer:
    """Drag the budget along a curve, and read off the gain and the threshold.

    Each stop shows what ``curve.at`` gives for the number on the slider. On a curve with `slots`,
    the slider counts those. Where the design does not identify the cost, it moves the fraction.

    Parameters
    ----------
    curve : QiniCurve
        As ``df.qini(...)`` returns it.
    """
    if not isinstance(curve, QiniCurve):
        raise QiniError("This widget takes one curve, as df.qini(...) returns it.")
    fit = curve._fit
    frames = {curve.estimator: curve_frame(fit, "cluster")}
    over, label, stops = _stops(fit)
    axes = axis_titles(fit, "budget" if over == "budget" else "fraction", "cluster")

    def draw(spend: Any) -> View:
        with warnings.catch_warnings(record=True, action="always", category=QiniWarning) as caught:
            decision = curve.at(**{over: spend})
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
        said = [repr(decision), *(f"Warning: {warning.message}" for warning in caught)]
        return chart, " ".join(said).replace("\n", " ")

    start = stops[max(len(stops) * 3 // 10, bool(fit.slots))]
    return Explorer(draw, spend=slider(label, {f"{stop:g}": stop for stop in stops}, start))
