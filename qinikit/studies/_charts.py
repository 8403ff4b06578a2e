"""Charts of a study's summaries."""

from typing import TYPE_CHECKING

import pandas as pd

from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart
from qinikit._errors import QiniError, one_of
from qinikit.studies._summaries import METRICS

if TYPE_CHECKING:
    import altair as alt


def _varying(frame: pd.DataFrame, needed: str, maker: str) -> list[str]:
    """The settings that take more than one value."""
    if not isinstance(frame, pd.DataFrame) or not {needed, "estimator"} <= set(frame):
        raise QiniError(f"This draws the frame that qinikit.studies.{maker} returns.")
    settings = [*frame.columns[: frame.columns.get_loc("estimator")], *frame.filter(["noise"])]
    return [name for name in settings if frame[name].nunique(dropna=False) > 1]


def _panels(frame: pd.DataFrame, by: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not by:
        return [("", frame)]
    return [
        (" (" + ", ".join(f"{n} = {v}" for n, v in zip(by, values, strict=True)) + ")", part)
        for values, part in frame.groupby(by, sort=False, dropna=False)
    ]


def plot(summary: pd.DataFrame, metric: str = "bias", x: str | None = None) -> "alt.VConcatChart":
    """Draw one metric for each estimator, with bars of two Monte Carlo errors.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`.
    metric : {"bias", "variance", "mse", "coverage", "area_error", "kendall_tau"}
        The column of the summary to draw.
    x : str, optional
        The setting along the axis: by default the last that varies. Any others make panels.
    """
    varying = _varying(summary, one_of("metric", metric, METRICS), "summarize")
    if summary[metric].isna().all():
        raise QiniError(
            f"The study has no {metric}. Kendall's τ needs several values of noise=, coverage "
            "needs intervals, and variance needs two repetitions."
        )
    x = (varying or ["estimator"])[-1] if x is None else one_of("x", x, [*varying, "estimator"])
    panels = _panels(summary, [name for name in varying if name != x])
    return altair_chart(
        charts.stack(*(metric_chart(part, metric, x, label) for label, part in panels))
    )


def _setting_axis(values: pd.Series) -> charts.Spec:
    name = str(values.name)
    if not pd.api.types.is_numeric_dtype(values):
        order = list(values.astype(str).unique())
        return {
            "field": "x",
            "type": "nominal",
            "title": name,
            "sort": order,
            "axis": {"labelAngle": 0},
        }
    wide = values.min() > 0 and values.max() > 30 * values.min()
    scale = {"type": "log" if wide else "linear", "zero": False, "nice": False, "padding": 12}
    return charts.axis("x", name, axis={"values": sorted(values.unique().tolist())}, scale=scale)


def metric_chart(
    rows: pd.DataFrame,
    metric: str,
    x: str,
    label: str,
    domain: tuple[float, float] | None = None,
    height: int = 220,
) -> charts.Spec:
    value, reach = rows[metric], 2 * rows[f"{metric}_se"]
    log = metric in ("variance", "mse") and (value > 0).all()
    names = list(rows["estimator"].unique())
    y = charts.axis("value", METRICS[metric] + " (log scale)" * bool(log), domain)
    if log:
        y["scale"]["type"] = "log"
    shared = {"x": _setting_axis(rows[x]), "y": y, "color": theme.by_series(names)["color"]}
    numeric = shared["x"]["type"] == "quantitative"
    if not numeric and x != "estimator":
        shared["xOffset"] = {"field": "series", "type": "nominal", "sort": names}
    data = pd.DataFrame(
        {
            "x": rows[x] if numeric else rows[x].astype(str),
            "series": rows["estimator"],
            "value": value,
            "lower": (value - reach).clip(lower=value / 10) if log else value - reach,
            "upper": value + reach,
        }
    )
    bars = shared | {"y": y | {"field": "lower"}, "y2": {"field": "upper"}}
    marks: list[charts.Spec] = [
        {"mark": {"type": "rule", "clip": True}, "encoding": bars},
        {"mark": {"type": "circle", "size": 50, "opacity": 1, "tooltip": True}, "encoding": shared},
    ]
    if numeric:
        marks.append({"mark": {"type": "line"}, "encoding": shared})
    heading = f"{METRICS[metric]} by {x}{label}"
    return charts.layers(marks, heading, data=charts.records(data), height=height)


def plot_curves(curves: pd.DataFrame) -> "alt.VConcatChart":
    """Draw the mean curves against the truth, with ribbons of two Monte Carlo errors.

    Parameters
    ----------
    curves : DataFrame
        From `mean_curves`. Each setting makes a panel.
    """
    panels = []
    for label, part in _panels(curves, _varying(curves, "gain_se", "mean_curves")):
        frames = {}
        for name, rows in part.groupby("estimator", sort=False):
            points = rows.set_index("fraction")[["gain", "gain_se", "truth"]]
            points = points.reindex([0, *points.index], fill_value=0).reset_index()
            reach = 2 * points["gain_se"]
            frames[str(name)] = points.assign(
                lower=points["gain"] - reach, upper=points["gain"] + reach
            )
        frames[theme.TRUTH] = points[["fraction"]].assign(gain=points["truth"])
        title = f"Mean estimated curves and the truth{label}"
        panels.append(charts.curves(frames, title, y_title="Gain per cluster"))
    return altair_chart(charts.stack(*panels))
