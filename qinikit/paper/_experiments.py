"""Each figure and table of the paper as a study, and the summaries that ship with the package."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qinikit._core.ranking import area_weights
from qinikit._errors import QiniError, one_of, whole
from qinikit._help import documented
from qinikit.designs import Coins, Saturation
from qinikit.estimators._registry import FIVE
from qinikit.studies import mean_curves, study, summarize
from qinikit.studies._summaries import kendall_tau

SAVED = Path(__file__).parent / "results"
WORLDS = ["max", "product", "exp_decay"]
#: The paper does not say which score most experiments use. Its Table 3 resembles this ε.
NOISE = 0.5
BEYOND = "beyond_the_paper_designs"
SEVEN_POLICIES = list(np.linspace(0, 1, 7))

Tables = dict[str, pd.DataFrame]
Run = Callable[..., pd.DataFrame]


def _figure1(run: Run) -> Tables:
    setting = {"n_buyers": 20_000, "n_items": 3, "interference": "exp_decay"}
    return {"figure1": mean_curves(run(setting, ["naive", "ipw"], n_points=20))}


def _cluster_size(run: Run) -> Tables:
    setting = {"n_buyers": 100_000, "interference": WORLDS, "n_items": [1, 3, 5, 7, 9, 11, 13]}
    results = run(setting, noise=NOISE)
    at_eleven = results[results["n_items"] == 11]
    table3 = summarize(at_eleven)
    # The paper's scale is unstated, and resembles the error summed over ten deciles.
    table3[["decile_sum", "decile_sum_se"]] = 10 * table3[["bias", "bias_se"]]
    return {
        "cluster_size": summarize(results),
        "mean_curves": mean_curves(at_eleven),
        "table3": table3,
    }


def _variance(run: Run) -> Tables:
    by_buyers = {"n_items": 11, "n_buyers": [2_000, 5_000, 10_000, 20_000, 50_000, 100_000]}
    by_items = {"n_buyers": 20_000, "n_items": [1, 3, 5, 7, 9, 11, 13]}
    return {
        "variance_by_buyers": summarize(run(by_buyers, noise=NOISE)),
        "variance_by_items": summarize(run(by_items, noise=NOISE)),
    }


def _table1(run: Run) -> Tables:
    """As stated, and then under three guesses at how the printed figures arose."""
    stated = {"n_buyers": 20_000, "n_items": 11, "interference": WORLDS}
    variants: dict[str, dict[str, Any]] = {
        "as stated": {},
        "3 items": {"n_items": 3},
        "printed margin": {"margin": 0.01},
    }
    runs = {name: run(stated | change, noise=SEVEN_POLICIES) for name, change in variants.items()}
    shown = ["interference", "estimator", "kendall_tau", "kendall_tau_se"]
    summaries = {name: summarize(results) for name, results in runs.items()}
    guesses = {name: summary[shown] for name, summary in summaries.items()}
    guesses |= {
        "areas averaged": _tau_of_mean_areas(runs["as stated"]),
        "printed margin, areas averaged": _tau_of_mean_areas(runs["printed margin"]),
    }
    return {
        "table1": summaries["as stated"],
        "table1_guesses": pd.concat(guesses, names=["guess"]).reset_index("guess"),
    }


def _tau_of_mean_areas(results: pd.DataFrame) -> pd.DataFrame:
    """Kendall's τ when the areas are first averaged over a resample of the repetitions."""
    rng, rows = np.random.default_rng(0), []
    weights = area_weights(results["fraction"].nunique())[1:]
    for (world, estimator), group in results.groupby(["interference", "estimator"], sort=False):
        shape = (-1, len(SEVEN_POLICIES), len(weights))
        gain, truth = (group[c].to_numpy().reshape(shape) @ weights for c in ("gain", "truth"))
        drawn = rng.integers(len(gain), size=(1_000, len(gain)))
        tau = kendall_tau(gain[drawn].mean(axis=1), truth[drawn].mean(axis=1))
        rows.append((world, estimator, tau.mean(), tau.std()))
    return pd.DataFrame(
        rows, columns=["interference", "estimator", "kendall_tau", "kendall_tau_se"]
    )


def _table2(run: Run) -> Tables:
    augmented = {"covariates": [f"x{i + 1}" for i in range(12)], "model": "logit"}
    estimators = {
        "ipw": "ipw",
        "augmented ipw": {"estimator": "ipw", **augmented},
        "additive": "additive",
        "augmented additive": {"estimator": "additive", **augmented},
    }
    return {"table2": summarize(run({"n_buyers": 20_000, "n_items": 11}, estimators, noise=NOISE))}


def _designs(run: Run) -> Tables:
    """Not in the paper: its own size under its coins, and under five shares."""
    offered = [Coins(0.5), Saturation([0, 0.25, 0.5, 0.75, 1])]
    setting = {"n_buyers": 100_000, "n_items": 11, "interference": WORLDS, "design": offered}
    centred = {
        name: {"estimator": name, "model": "mean"} for name in ("additive", "beta=2", "beta=3")
    }
    results = run(setting, centred | {"auto": "auto"}, fewer=3, noise=NOISE)
    summary = summarize(results)
    size = summary["interference"].map(results.groupby("interference")["truth"].mean())
    return {BEYOND: summary.assign(relative_error=np.sqrt(summary["mse"]) / size)}


_EXPERIMENTS = {
    _figure1: ["figure1"],
    _cluster_size: ["cluster_size", "mean_curves", "table3"],
    _variance: ["variance_by_buyers", "variance_by_items"],
    _table1: ["table1", "table1_guesses"],
    _table2: ["table2"],
    _designs: [BEYOND],
}
ALL_TABLES = tuple(name for names in _EXPERIMENTS.values() for name in names)
#: The paper's own.
TABLES = tuple(name for name in ALL_TABLES if name != BEYOND)


@documented(like=study)
def reproduce(
    tables: str | Sequence[str] = TABLES,
    repetitions: int = 150,
    *,
    shrink: int = 1,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Tables:
    """Rerun the paper's experiments.

    Parameters
    ----------
    tables : str or list of str
        Names from `TABLES`, or "beyond_the_paper_designs".
    shrink : int
        Divide every number of buyers by this, for a quick run.

    Returns
    -------
    dict of DataFrame
        By name, in the form of `studies.summarize` or `studies.mean_curves`.
    """
    return dict(as_they_finish(tables, repetitions, shrink, seed, n_jobs, progress))


def as_they_finish(
    tables: str | Sequence[str],
    repetitions: int,
    shrink: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Iterator[tuple[str, pd.DataFrame]]:
    asked = [tables] if isinstance(tables, str) else tables
    names = [one_of("tables", name, ALL_TABLES) for name in asked]
    if whole("shrink", shrink, 1) > 100:
        raise QiniError(f"shrink={shrink} would leave too few buyers. Use at most 100.")

    def run(
        setting: dict[str, Any], estimators: Any = FIVE, fewer: int = 1, **more: Any
    ) -> pd.DataFrame:
        times = max(whole("repetitions", repetitions, 1) // fewer, min(repetitions, 2))
        setting = setting | {"n_buyers": (np.array(setting["n_buyers"]) // shrink).tolist()}
        more |= {"seed": seed, "n_jobs": n_jobs, "progress": progress}
        results = study(setting, estimators, times, **more)
        n_settings = np.prod([np.size(values) for values in setting.values()])
        if len(results.drop_duplicates([*setting, "repetition"])) < n_settings * times:
            raise KeyboardInterrupt  # a table from part of a study must not pass for the whole
        return results

    for experiment, gives in _EXPERIMENTS.items():
        if set(gives) & set(names):
            for name, table in experiment(run).items():
                if name in names:
                    yield name, table.reset_index(drop=True)


def load(table: str) -> pd.DataFrame:
    """One saved table from the full-size run: `reproduce` with its defaults.

    Parameters
    ----------
    table : str
        A name from `TABLES`, or "beyond_the_paper_designs".
    """
    return pd.read_csv(SAVED / f"{one_of('table', table, ALL_TABLES)}.csv")
