"""What each part of a ranking adds, once the parts above it are treated.

The usual decile table compares the treated and untreated rows of each tenth, and so counts what
they take from each other. A step of the curve does not.
"""

from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.about import Words, gain_in, singular
from qinikit._analyses.curve import findings, wording
from qinikit._analyses.curve.decision import at_other_cuts
from qinikit._analyses.curve.ratios import treated_sums
from qinikit._core.fit import Fit
from qinikit._display import charts, theme
from qinikit._display.numbers import capital
from qinikit._errors import QiniError, whole
from qinikit._support import Option, check

MAX_BINS = 100


def bin_frame(fit: Fit, n_bins: Any) -> pd.DataFrame:
    check(fit.analysis.names.options, Option.BINS)
    most = min(MAX_BINS, fit.analysis.n_units)
    if whole("n_bins", n_bins, 1) > most:
        raise QiniError(f"n_bins={n_bins} is past the limit, which is {most} here. Use fewer.")
    if not fit.stepwise:
        fractions = np.arange(1, n_bins + 1) / n_bins
        fit = at_other_cuts(fit, fit.cuts.axis.amounts(fractions), fractions)
    units, scores = np.diff(treated_sums(fit), axis=1)
    units = np.where(units > 0, units, np.nan)
    steps = fit.gain.combine(np.diff(np.eye(len(fit.fractions)), axis=0)).intervals
    columns = {"fraction": fit.fractions[1:], "mean_score": scores / units}
    if fit.slots:
        columns = {"slots": np.arange(1, fit.slots + 1)} | columns
    return pd.DataFrame(columns | steps.columns("gain", fit.analysis.n_clusters / units))


def bin_chart(fit: Fit, n_bins: Any) -> charts.Spec:
    frame, words = bin_frame(fit, n_bins), Words.of(fit.analysis)
    unit = singular(words.units)
    if fit.slots:
        labels, x_title = frame["slots"].astype(str), f"Place in the {words.cluster}, by score"
    else:
        ends = [f"{100 * end:.3g}" for end in (0, *frame["fraction"])]
        labels = pd.Series([f"{a}–{b}%" for a, b in zip(ends, ends[1:], strict=False)])
        x_title = "Share of the full spend" if fit.cuts.axis.by_spend else "Part of the ranking"
        x_title += ", highest scores first"
    title, premise = "What each part adds, once those above it are treated", findings.rests_on(fit)
    note = f"The lines are {100 * fit.analysis.request.level:g}% confidence intervals"
    note += "." if premise is None else f", if {premise.premise}."
    if not fit.valid:
        title, note, frame = wording.NO_CURVE, "", frame.assign(lower=np.nan, upper=np.nan)
    x: charts.Spec = {"field": "bin", "type": "ordinal", "sort": None, "title": x_title}
    x["axis"] = {"labelAngle": 0 if len(frame) <= 10 else -90, "labelOverlap": True}
    y_title = f"{capital(gain_in(fit.analysis.names.outcome))} per {unit} treated"
    tips = [{"field": name, "type": "quantitative", "format": ".3~g"} for name in frame]
    bars = {
        "mark": {"type": "bar", "color": theme.colours([fit.estimator.name])[0], "opacity": 0.75},
        "encoding": {"x": x, "y": charts.axis("gain", y_title), "tooltip": tips},
    }
    lines = {
        "mark": {"type": "rule", "strokeWidth": 1.5},
        "encoding": {"x": x, "y": charts.axis("lower", y_title), "y2": {"field": "upper"}},
    }
    return charts.layers(
        [bars, lines], title, [note], data=charts.records(frame.assign(bin=labels))
    )
