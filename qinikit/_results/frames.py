"""Fits as the frames that users get and charts draw."""

from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis.fit import Fit
from qinikit._errors import QiniError, one_of


def curve_frame(fit: Fit, per: str) -> pd.DataFrame:
    scale, spread = fit.scale(per), fit.gain.spread
    return pd.DataFrame(
        {
            "fraction": fit.plan.fractions,
            "budget": fit.budget * scale,
            **spread.columns("gain", scale),
            "budget_se": 0.0 if fit.cost is None else fit.cost.spread.se * scale,
            "threshold": fit.plan.ranking.threshold,
            "tie_share": fit.plan.ranking.share,
            "effective_clusters": spread.effective,
            "widened": spread.widened,
        },
        copy=True,
    )


def truth_frame(truth: Any, fit: Fit, x: str, per: str) -> pd.DataFrame:
    """A true curve on the same axes as the fit."""
    frame = truth if isinstance(truth, pd.DataFrame) else getattr(truth, "to_frame", dict)()
    if not isinstance(frame, pd.DataFrame) or not {x, "gain"} <= set(frame.columns):
        raise QiniError(f"truth= takes market.true_curve(), or a frame with {x!r} and 'gain'.")
    frame = frame.filter(["fraction", "budget", "gain"]).astype(float)
    if "fraction" not in frame:
        frame["fraction"] = np.linspace(0, 1, len(frame))
    elif fit.cost is None:  # the simulator's budget is a real cost, and this curve's is not
        frame["budget"] = frame["fraction"] * fit.plan.settings.max_budget
    frame[frame.columns.drop("fraction")] *= fit.scale(per)
    return frame


def axis_titles(fit: Fit, x: str, per: str) -> dict[str, Any]:
    source = fit.experiment.source
    scale = "in total" if per == "total" else f"per {per}"
    if per == "cluster":
        scale = "per unit" if source.cluster is None else f"per cluster ({source.cluster})"
    axes = {"y_title": f"Gain in {source.outcome} {scale}"}
    if one_of("x", x, ("fraction", "budget")) == "budget":
        axes |= {"x": x, "x_title": f"Budget: {source.cost or 'uniform cost'} {scale}"}
    return axes
