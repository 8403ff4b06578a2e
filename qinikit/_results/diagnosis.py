"""The report of `diagnose`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qinikit._analysis.analysis import Analysis
from qinikit._analysis.diagnostics import advise, climb, fit_candidates
from qinikit._display import charts, text
from qinikit._display.notebook import altair_chart
from qinikit._results.comparison import estimate_row

if TYPE_CHECKING:
    import altair as alt

_TESTS = ["of", "simpler", "richer", "difference", "se", "lower", "upper", "p_value", "verdict"]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Which estimators an experiment can support. Made by `diagnose`.

    Attributes
    ----------
    sizes : DataFrame
        The number of `clusters` of each `size`.
    support : DataFrame
        For each `estimator` and `fraction`: `effective_clusters`, and whether the interval is
        `widened`, for lack of them or because their terms are lopsided.
    assignment : DataFrame
        Tests of independent coins at the propensity: `check`, `z`, `p_value`, and `alarm` where
        that is small enough for a warning.
    interference : DataFrame
        Paired tests of the area, `simpler` minus `richer`: `of` the gain, and then of the cost
        if one was named. The `verdict` is "differ", "agree" (within a quarter of the area) or
        "cannot tell".
    advice : tuple of str
    """

    sizes: pd.DataFrame
    support: pd.DataFrame
    assignment: pd.DataFrame
    interference: pd.DataFrame
    advice: tuple[str, ...]
    _summary: str

    def summary(self) -> str:
        """The whole report as text."""
        return self._summary

    def plot(self) -> "alt.LayerChart":
        """How many clusters carry the weight along the curve, for each estimator."""
        return altair_chart(charts.support(self.support))

    def __repr__(self) -> str:
        return str(self._summary)


def diagnosis(analysis: Analysis) -> Diagnosis:
    fits, refusals = fit_candidates(analysis)
    rungs, cost_rungs = climb(fits, "gain"), climb(fits, "cost")
    size, count = np.unique(analysis.experiment.sizes, return_counts=True)
    support = pd.concat(
        pd.DataFrame(
            {
                "estimator": name,
                "fraction": fit.plan.fractions[1:],
                "effective_clusters": fit.gain.spread.effective[1:],
                "widened": fit.gain.spread.widened[1:],
            }
        )
        for name, fit in fits.items()
    ).reset_index(drop=True)
    assignment = pd.DataFrame(
        [(check.name, check.z, check.p_value, check.fails) for check in analysis.checks],
        columns=["check", "z", "p_value", "alarm"],
    )
    interference = pd.DataFrame(
        [
            {"of": rung.of, "simpler": rung.simpler, "richer": rung.richer}
            | estimate_row(rung.gap, "difference")
            | {"p_value": rung.gap.p_value, "verdict": rung.verdict}
            for rung in rungs + cost_rungs
        ],
        columns=_TESTS,
    )
    advice = (*advise(analysis, fits, rungs, cost_rungs), *refusals)

    overview = pd.DataFrame(
        {
            "estimator": name,
            "auc": fit.gain.area.estimate,
            "lower": fit.gain.area.lower,  # not `se`, which is too small where weight is scarce
            "upper": fit.gain.area.upper,
            "effective_clusters": round(np.median(fit.gain.spread.effective[1:])),
            "enough": "no" if fit.gain.spread.doubtful else "yes",
        }
        for name, fit in fits.items()
    )
    pairs = text.data_facts(analysis.experiment) + text.warning_facts(analysis.cautions)
    rounded = assignment.assign(z=assignment["z"].round(2) + 0.0)
    tests = interference.drop(columns="se")  # to fit a terminal
    summary = text.page(
        text.facts(pairs + [("" if i else "Advice", line) for i, line in enumerate(advice)]),
        f"Area, and the median number of clusters that carry the weight\n{text.table(overview)}",
        f"Is the assignment like independent coins?\n{text.table(rounded)}",
        f"Paired tests for interference, in area\n{text.table(tests)}" if rungs else "",
    )
    sizes = pd.DataFrame({"size": size, "clusters": count})
    return Diagnosis(sizes, support, assignment, interference, advice, summary)
