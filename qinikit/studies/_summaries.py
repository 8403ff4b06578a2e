"""What a study's repetitions say, each figure with its Monte Carlo error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qinikit._engine.ranking import area_weights
from qinikit._errors import QiniError
from qinikit._types import Floats
from qinikit.studies._run import RESERVED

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
