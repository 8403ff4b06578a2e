"""What a study's repetitions say, each figure with its Monte Carlo error, and charts of that."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._arrays import Floats
from qinikit._core.ranking import area_weights
from qinikit._display import charts, theme
from qinikit._display.notebook import altair_chart
from qinikit._errors import QiniError, one_of
from qinikit.studies._run import RESERVED

if TYPE_CHECKING:
    import altair as alt

METRICS = {
    "bias": "Bias in gain per cluster",
    "variance": "Variance",
    "mse": "Mean squared error",
    "coverage": "Coverage of the intervals",
    "area_error": "Error in area",
    "kendall_tau": "Kendall's τ with the true ranking",
}


def _groups(results: pd.DataFrame, *also: str) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    needed = set(RESERVED) - {"noise"}
    if not isinstance(results, pd.DataFrame) or not needed <= set(results) or results.empty:
        raise QiniError("This takes the frame that qinikit.study returns, with all its columns.")
    keys = [name for name in results if name not in RESERVED or name in ("estimator", *also)]
    if results.duplicated([name for name in results if name not in RESERVED[4:]]).any():
        raise QiniError(
            "Some repetitions occur twice. Before joining studies, give each a column that tells "
            "them apart, with results.assign(study=...)."
        )
    for values, group in results.groupby(keys, sort=False, dropna=False, observed=True):
        yield dict(zip(keys, values, strict=True)), group


def _mean(name: str, values: Floats) -> dict[str, float]:
    values = values[~np.isnan(values)]
    return {
        name: values.mean() if len(values) else np.nan,
        f"{name}_se": values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan,
    }


def _cube(group: pd.DataFrame, column: str) -> Floats:
    """(repetitions, scores, points), from rows in the order that `summarize` sorts them."""
    shape = group["repetition"].nunique(), -1, group["fraction"].nunique()
    return group[column].to_numpy(float).reshape(shape)


def kendall_tau(estimated: Floats, true: Floats) -> Floats:
    """τ-b of each row of two (repetitions, scores) arrays; 0 where an estimator ties them all."""
    a, b = (np.sign(x[:, :, None] - x[:, None, :]) for x in (estimated, true))
    pairs = np.sqrt(np.abs(a).sum(axis=(1, 2)) * np.abs(b).sum(axis=(1, 2)))
    return (a * b).sum(axis=(1, 2)) / np.maximum(pairs, 1)


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Sum up a study, with one row for each setting and estimator.

    Parameters
    ----------
    results : DataFrame
        From `study`.

    Returns
    -------
    DataFrame
        `bias`, `variance`, `mse` and `coverage` are means over the curve's points (and over the
        scores, if there are several). `area_error` is estimated minus true area. `kendall_tau`
        compares the ranking of the scores by area with the true one, and needs several scores.
        Each has its Monte Carlo error in a column that ends in `_se`. `warned` is the share of
        calls that warned.
    """
    rows = []
    for labels, group in _groups(results):
        group = group.sort_values([c for c in ("repetition", "noise", "fraction") if c in group])
        gain, truth, lower, upper = (_cube(group, c) for c in ("gain", "truth", "lower", "upper"))
        error, n = gain - truth, len(gain)
        deviations = (error - error.mean(axis=0)) ** 2 * (n / (n - 1) if n > 1 else np.nan)
        covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
        weights = area_weights(gain.shape[2])[1:]
        tau = kendall_tau(gain @ weights, truth @ weights) if gain.shape[1] > 1 else np.zeros(0)
        whole_curve = np.allclose(
            _cube(group, "fraction")[0, 0], np.cumsum(np.full(len(weights), 1 / len(weights)))
        )
        rows.append(
            labels
            | {"repetitions": n}
            | _mean("bias", error.mean(axis=(1, 2)))
            | _mean("variance", deviations.mean(axis=(1, 2)))
            | _mean("mse", (error**2).mean(axis=(1, 2)))
            | _mean("coverage", covered.mean(axis=(1, 2)))
            | _mean("area_error", (error @ weights).mean(axis=1) if whole_curve else np.zeros(0))
            | _mean("kendall_tau", tau if whole_curve else np.zeros(0))
            | {"warned": group["warned"].mean()}
        )
    return pd.DataFrame(rows)


def mean_curves(results: pd.DataFrame) -> pd.DataFrame:
    """Each estimator's curve, averaged over the repetitions.

    Parameters
    ----------
    results : DataFrame
        From `study`.

    Returns
    -------
    DataFrame
        For each setting, estimator, noise and fraction: `gain`, its Monte Carlo error `gain_se`,
        and `truth`.
    """
    frames = [
        group.groupby("fraction", as_index=False)
        .agg(gain=("gain", "mean"), gain_se=("gain", "sem"), truth=("truth", "mean"))
        .assign(**labels)[[*labels, "fraction", "gain", "gain_se", "truth"]]
        for labels, group in _groups(results, "noise")
    ]
    return pd.concat(frames, ignore_index=True)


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
    y = charts.axis("value", METRICS[metric] + (" (log scale)" if log else ""), domain)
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
