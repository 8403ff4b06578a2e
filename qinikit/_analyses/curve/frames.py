"""Fits as the frames that users get and charts draw."""

from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.about import gain_in
from qinikit._analyses.curve.decision import Decision
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate
from qinikit._display.numbers import capital
from qinikit._errors import QiniError, is_number, one_of


def curve_frame(fit: Fit, per: Any) -> pd.DataFrame:
    scale, intervals, counts = fit.scale(per), fit.gain.intervals, fit.arm_counts
    columns = {
        "fraction": fit.fractions,
        "budget": fit.budget * scale,
        **intervals.columns("gain", scale),
        "budget_se": 0.0 if fit.cost is None else fit.cost.intervals.se * scale,
        "threshold": fit.cuts.ranking.threshold,
        "tie_share": fit.cuts.ranking.share,
        "effective_clusters": intervals.effective,
        "widened": intervals.widened,
        "identified": fit.gain.identified,
    }
    if counts is not None:
        shares = counts.T / fit.analysis.unit_weight
        columns |= {
            f"share_{arm}": s for arm, s in zip(fit.analysis.names.arms, shares, strict=True)
        }
    if fit.slots:
        del columns["threshold"], columns["tie_share"]
        columns = {"slots": np.arange(fit.slots + 1)} | columns
    return pd.DataFrame(columns | {"allowance": intervals.allowance * scale}, copy=True)


def estimate_row(estimate: Estimate, name: str) -> dict[str, float]:
    return {
        name: estimate.estimate,
        "se": estimate.se,
        "lower": estimate.lower,
        "upper": estimate.upper,
    }


def decision_frame(decisions: list[Decision]) -> pd.DataFrame:
    def row(d: Decision) -> dict[str, Any]:
        assert d.cost is not None
        cost = {f"budget_{name}": getattr(d.cost, name) for name in ("se", "lower", "upper")}
        policy = {"threshold": d.threshold, "tie_share": d.tie_share}
        arms = {f"units_{arm}": count for arm, count in (d.arms or {}).items()}
        place = {"fraction": d.fraction, "budget": d.budget}
        if d.slots is not None:
            place, policy = {"slots": d.slots} | place, {}
        return place | estimate_row(d, "gain") | cost | policy | arms

    return pd.DataFrame(map(row, decisions))


def truth_frame(truth: Any, fit: Fit, x: str, per: Any) -> pd.DataFrame:
    """A true curve on the same axes as the fit."""
    frame = truth if isinstance(truth, pd.DataFrame) else getattr(truth, "to_frame", dict)()
    if fit.slots:
        if not isinstance(frame, pd.DataFrame) or not {"slots", "gain"} <= set(frame.columns):
            raise QiniError(
                "On a curve with slots, truth= takes a frame with 'slots' and 'gain'. A market's "
                "gain at k is market.true_value(curve.policy(market.data, slots=k)).gain."
            )
        places = curve_frame(fit, per)[["slots", "fraction", "budget"]]
        return places.merge(frame[["slots"]].assign(gain=frame["gain"] * fit.scale(per)))
    if not isinstance(frame, pd.DataFrame) or not {x, "gain"} <= set(frame.columns):
        raise QiniError(f"truth= takes market.true_curve(), or a frame with {x!r} and 'gain'.")
    frame = frame.filter(["fraction", "budget", "gain"]).astype(float)
    if "fraction" not in frame:
        frame["fraction"] = np.linspace(0, 1, len(frame))
    elif fit.cost is None:  # the simulator's budget is a real cost, and this curve's is not
        frame["budget"] = np.interp(frame["fraction"], fit.fractions, fit.budget)
    frame[frame.columns.drop("fraction")] *= fit.scale(per)
    return frame


def scale_title(fit: Fit, per: Any) -> str:
    cluster = fit.analysis.names.cluster
    if is_number(per):
        return f"per {per:,.12g} " + ("units" if cluster is None else f"clusters ({cluster})")
    if per == "cluster" and cluster is not None:
        return f"per cluster ({cluster})"
    return "in total" if per == "total" else "per unit"


def axis_titles(fit: Fit, x: str, per: Any) -> dict[str, Any]:
    names, scale = fit.analysis.names, scale_title(fit, per)
    axes = {"y_title": f"{capital(gain_in(names.outcome))} {scale}"}
    if one_of("x", x, ("fraction", "budget")) == "budget":
        known = (
            "expected cost" if names.expected_cost and fit.cuts.axis.arms else names.expected_cost
        )
        cost = names.cost or known or "uniform cost"
        axes |= {"x": x, "x_title": f"Budget: {cost} {scale}"}
    elif fit.slots:
        axes |= {"x": "slots", "x_title": "Units treated in each cluster, highest scores first"}
    elif fit.cuts.axis.by_spend:
        axes["x_title"] = "Fraction of the full expected spend, best value first"
    return axes
