"""The report of `diagnose`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._checking.diagnostics import advise, fit_candidates, paired_tests
from qinikit._display import charts, html, text
from qinikit._display.answer import Answer, answer
from qinikit._display.notebook import altair_chart
from qinikit._estimating.analysis import Analysis
from qinikit._estimating.auto import enough_matches
from qinikit._estimating.fit import Fit
from qinikit._results.frames import axis_titles, curve_frame, estimate_row
from qinikit.estimators._ipw import IPW

if TYPE_CHECKING:
    import altair as alt

_TESTS = ["of", "simpler", "richer", "difference", "se", "lower", "upper", "p_value", "verdict"]
_TESTS += ["fraction", "gap"]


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
        Tests of the design: `check`, `z`, `p_value`, and `alarm` where
        that is small enough for a warning.
    interference : DataFrame
        Paired tests of whole curves, `simpler` minus `richer`: `of` the gain, and then of the cost
        if one was named. `difference` and its interval are in area; `gap` is at the `fraction`
        where it is plainest. The `verdict` is "differ", "agree" (everywhere within a quarter of the
        top gain) or "cannot tell".
    advice : tuple of str
    assumptions : DataFrame
        The table of assumptions, as it is printed. Its row in use is that of "auto".
    """

    sizes: pd.DataFrame
    support: pd.DataFrame
    assignment: pd.DataFrame
    interference: pd.DataFrame
    advice: tuple[str, ...]
    _summary: str
    _tables: dict[str, pd.DataFrame]
    _chart: charts.Spec | None
    _answer: Answer | None

    @property
    def assumptions(self) -> pd.DataFrame:
        return pd.DataFrame() if self._answer is None else self._answer.table.copy()

    def summary(self) -> str:
        """The whole report as text."""
        return self._summary

    def plot(self) -> "alt.LayerChart":
        """How many clusters carry the weight along the curve, for each estimator."""
        return altair_chart(charts.support(self.support))

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {
            "text/html": html.verdict(self.advice, self._chart, self._tables, self._answer),
            "text/plain": repr(self),
        }


def _chart(fits: dict[str, Fit], chosen: Fit | None) -> charts.Spec | None:
    if chosen is None or not chosen.valid:
        return None
    shown: dict[str, Fit] = {name: fits[name] for name in ("naive", "additive") if name in fits}
    frames = {
        name: curve_frame(fit, "cluster")[["fraction", "gain"]] for name, fit in shown.items()
    }
    frames["auto"] = curve_frame(chosen, "cluster")
    title = 'The curve by estimator="auto", with its interval, beside those that assume more'
    return charts.curves(frames, title, height=220, **axis_titles(chosen, "fraction", "cluster"))


def diagnosis(analysis: Analysis) -> Diagnosis:
    fits, chosen, refusals = fit_candidates(analysis)
    sound = {name: fit for name, fit in fits.items() if fit.valid}
    tests = paired_tests(sound, "gain") + paired_tests(sound, "cost")
    support = pd.concat(
        pd.DataFrame(
            {
                "estimator": name,
                "fraction": fit.fractions[1:],
                "effective_clusters": fit.gain.intervals.effective[1:],
                "widened": fit.gain.intervals.widened[1:],
            }
        )
        for name, fit in fits.items()
    ).reset_index(drop=True)
    assignment = pd.DataFrame(
        [(check.name, check.z, check.p_value, check.fails) for check in analysis.verdict.checks],
        columns=["check", "z", "p_value", "alarm"],
    )
    interference = pd.DataFrame(
        [vars(test) | estimate_row(test.area, "difference") for test in tests], columns=_TESTS
    )
    advice = (*advise(analysis, fits, chosen, tests), *refusals)

    overview = pd.DataFrame(
        _overview(name, fit) for name, fit in (fits | ({"auto": chosen} if chosen else {})).items()
    )
    tables = {
        "Area, and the median number of clusters that carry the weight": overview,
        "Does the assignment look like the design?": assignment.assign(
            z=assignment["z"].round(2) + 0.0
        ),
    }
    if tests:
        shown = ["of", "simpler", "richer", "fraction", "gap", "p_value", "verdict"]
        tables["Paired tests of whole curves, and where each gap is plainest"] = interference[shown]
    pairs = [("" if i else "Advice", line) for i, line in enumerate(advice)]
    facts = text.data_facts(analysis) + text.warning_facts(analysis.names.cautions)
    found = (
        answer(chosen or fits.get("additive") or fits["naive"])
        if analysis.verdict.valid()
        else None
    )
    summary = text.page(
        text.answer_text(found) if found else "",
        text.facts(pairs + facts),
        *(f"{title}\n{text.table(table)}" for title, table in tables.items()),
    )
    sizes = pd.DataFrame(sorted(analysis.sizes.items()), columns=["size", "clusters"])
    tables = {"The data": pd.DataFrame(facts, columns=["", " "])} | tables
    advice += tuple(map(str, analysis.names.cautions))
    return Diagnosis(
        sizes,
        support,
        assignment,
        interference,
        advice,
        summary,
        tables,
        _chart(fits, chosen),
        found,
    )


def _overview(name: str, fit: Fit) -> dict[str, Any]:
    area, intervals = fit.gain.area, fit.gain.intervals
    if not fit.valid or np.isnan(area.estimate):
        return {"estimator": name, "enough": "not identified" if fit.valid else "not valid"}
    enough = not intervals.unreliable and (fit.estimator is not IPW or enough_matches(fit))
    return {
        "estimator": name,
        "auc": area.estimate,
        "lower": area.lower,  # not `se`, which is too small where weight is scarce
        "upper": area.upper,
        "effective_clusters": f"{np.median(intervals.effective[1:]):,.0f}",
        "enough": "yes" if enough else "no",
    }
