"""Widgets on the user's own data."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis.analysis import Analysis
from qinikit._analysis.fit import Fit
from qinikit._calls.experiments import checked
from qinikit._display import charts, text, theme
from qinikit._errors import QiniError
from qinikit._results.curve import QiniCurve
from qinikit._results.frames import axis_titles, curve_frame
from qinikit.estimators._registry import FIVE, look_up
from qinikit.widgets._explorer import Explorer, View, menu, slider, switch
from qinikit.widgets._parts import drawn

_ZOOMS = {f"{zoom}×": zoom for zoom in (0.1, 0.3, 1, 3, 10, 30)}


def explore(df: pd.DataFrame, formula: str | None = None, **arguments: Any) -> Explorer:
    """Switch between estimators on your own experiment.

    Parameters
    ----------
    df, formula, **arguments
        As for `qinikit.qini`, without `estimator` and `beta`. With no covariates or model,
        a switch centres the outcome.
    """
    arguments = checked(formula, arguments, "estimator", "beta")
    given = Analysis(df, arguments)
    analyses = {
        False: given,
        True: given if given.augmented else Analysis(df, arguments | {"model": "mean"}),
    }
    # The axis is set once, by the two most precise estimators, and moves only with the zoom.
    steady = pd.concat(drawn(analyses[True].fit(look_up(name))) for name in ("naive", "additive"))
    low, high = steady["lower"].min(), max(steady["upper"].max(), steady["lower"].min() + 1e-9)

    @lru_cache(maxsize=1)  # the zoom and the baseline redraw the same fit
    def fitted(estimator: str, centre: bool) -> Fit:
        return analyses[centre].fit(look_up(estimator))

    def draw(estimator: str, zoom: float, baseline: bool, centre: bool = False) -> View:
        fit = fitted(estimator, centre)
        frames = {estimator: drawn(fit)}
        if baseline:
            frames[theme.RANDOM] = drawn(fit.at_random, interval=False)
        axes = axis_titles(fit, "fraction", "cluster")
        axes["y_domain"] = 1.1 * low / zoom, 1.1 * high / zoom
        notes = [f"Assumes: {fit.estimator.assumption}", f"Area: {fit.gain.area!r}."]
        notes += [text.baseline_note(fit)] * baseline + [f"Warning: {c}" for c in fit.cautions]
        return charts.curves(frames, text.curve_heading(fit), **axes), " ".join(notes)

    centre = {} if given.augmented else {"centre": switch("Centre the outcome", True, "200px")}
    return Explorer(
        draw,
        estimator=menu("Estimator", [*FIVE, "beta=3", "beta=auto"], "additive"),
        zoom=slider("Zoom", _ZOOMS, 1),
        baseline=switch("Random baseline", width="200px"),
        **centre,
    )


def budget(curve: QiniCurve) -> Explorer:
    """Drag the budget along a curve, and read off the gain and the threshold.

    Parameters
    ----------
    curve : QiniCurve
    """
    if not isinstance(curve, QiniCurve):
        raise QiniError("This widget takes one curve, as df.qini(...) returns it.")
    fit = curve._fit
    frames = {curve.estimator: curve_frame(fit, "cluster")}
    budgets = np.linspace(0, fit.budget.max(), 21).tolist()

    def draw(spend: float) -> View:
        decision = curve.at(budget=spend)
        chart = charts.curves(
            frames, text.curve_heading(fit), **axis_titles(fit, "budget", "cluster")
        )
        here = {"data": {"values": [{"budget": decision.budget, "gain": decision.estimate}]}}
        x, y = ({"field": field, "type": "quantitative"} for field in ("budget", "gain"))
        chart["layer"] += [
            here | {"mark": "rule", "encoding": {"x": x}},
            here
            | {
                "mark": {"type": "circle", "size": 90, "color": "black", "opacity": 1},
                "encoding": {"x": x, "y": y},
            },
        ]
        return chart, repr(decision).replace("\n", " ") + "."

    options = {f"{spend:.3g}": spend for spend in budgets}
    return Explorer(draw, spend=slider("Budget per cluster", options, budgets[6]))
