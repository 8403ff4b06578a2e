"""`diagnose`, and the advice that it gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.curve import findings, wording
from qinikit._analyses.curve.assumptions import family
from qinikit._analyses.curve.frames import axis_titles, curve_frame, estimate_row
from qinikit._analyses.diagnose.tests import (
    FIRM,
    Hypothesis,
    PairedTest,
    Strength,
    fit_candidates,
    interfering_cost,
    paired_tests,
    questions,
)
from qinikit._core.analysis import CheckedExperiment, analyse
from qinikit._core.auto import enough_matches
from qinikit._core.cautions import why_unidentified
from qinikit._core.fit import Fit
from qinikit._display import charts, html, text
from qinikit._display.notebook import altair_chart
from qinikit._display.numbers import p_text, percent, two_digits, with_span
from qinikit._help import (
    Column,
    Columns,
    Frame,
    Level,
    Missing,
    Model,
    Ties,
    Values,
    documented,
)
from qinikit._inputs.request import Request
from qinikit.designs._design import Designs
from qinikit.estimators._additive import ADDITIVE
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
    _summary: text.Text
    _chart: charts.Spec | None
    _assumptions: pd.DataFrame

    @property
    def assumptions(self) -> pd.DataFrame:
        return self._assumptions.copy()

    def summary(self) -> str:
        """What `print` gives, and then the data and every test."""
        return self._summary

    def plot(self) -> alt.LayerChart:
        """How many clusters carry the weight along the curve, for each estimator."""
        return altair_chart(charts.support(self.support))

    def __repr__(self) -> str:
        return self._summary.short

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {
            "text/html": html.frame(self._summary.markup + html.picture(self._chart)),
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


def diagnosis(analysis: CheckedExperiment) -> Diagnosis:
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
    sizes = pd.DataFrame(sorted(analysis.sizes.items()), columns=["size", "clusters"])
    cautions, table = (*analysis.names.cautions, *analysis.verdict.suspicions), pd.DataFrame()
    if analysis.verdict.valid():
        found = findings.answer(chosen or fits.get("additive") or fits["naive"])
        verdicts = questions(tests, {family(r.estimator) for r in found.rows if r.contradicted})
        found = _with_verdicts(found, verdicts)
        advice = _advice(analysis, fits, chosen, verdicts, interfering_cost(tests, verdicts))
        advice += _on_ipw(fits, found)
        top, table = wording.brief(found), wording.table(found)
        notes = wording.notes(found)
    else:
        advice, notes = list(map(str, analysis.verdict.cautions())), []
        top = wording.refusal([*analysis.verdict.cautions(), *cautions], analysis)
    overview = [_overview(name, fit) for name, fit in fits.items()]
    overview += [_overview("auto", chosen)] if chosen else []
    checks = assignment.assign(
        z=assignment["z"].round(2) + 0.0, p_value=assignment["p_value"].map(p_text)
    )
    summary = text.page(
        top,
        text.facts(("" if i else "Advice", line) for i, line in enumerate(advice)) if notes else "",
        text.folded(
            "The data",
            text.wrapped([*notes, *refusals]),
            text.facts(about.data_facts(analysis)) if notes else "",
        ),
        text.folded(
            "The tests",
            text.table(
                pd.DataFrame(overview),
                "The area under each curve, and the median number of clusters that carry it",
                left=True,
            ),
            text.table(checks, "Does the assignment look like the design?", left=True),
            text.table(
                pd.DataFrame(map(_test_row, tests)),
                "Paired tests of whole curves, and where each gap is plainest",
                left=True,
            ),
        ),
    )
    lines = (*advice, *refusals, *map(str, cautions))
    chart = _chart(fits, chosen)
    return Diagnosis(sizes, support, assignment, interference, lines, summary, chart, table)


def _with_verdicts(
    found: findings.CurveSummary, verdicts: tuple[Hypothesis, Hypothesis]
) -> findings.CurveSummary:
    """The table also marks what the paired tests rule out, so that the two cannot disagree."""
    names = ("naive", "additive")
    out = {n for n, asked in zip(names, verdicts, strict=True) if asked.evidence is Strength.FIRM}
    rows = tuple(
        replace(row, contradicted=True) if family(row.estimator) in out else row
        for row in found.rows
    )
    offered = found.stronger is not None and family(found.stronger.estimator) not in out
    return replace(found, rows=rows, stronger=found.stronger if offered else None)


def _advice(
    analysis: CheckedExperiment,
    fits: dict[str, Fit],
    chosen: Fit | None,
    verdicts: tuple[Hypothesis, Hypothesis],
    cost: PairedTest | None,
) -> list[str]:
    if analysis.largest == 1:
        return [
            "Each cluster has one unit, so all estimators agree and the data cannot tell whether "
            "units interfere. If they can, name the cluster that they share."
        ]
    if not analysis.has_outcome:
        return ["The outcome is 0 in every row, so the data cannot tell anything."]
    if analysis.same_outcome is not None:
        return ["The outcome is the same in every row, so the data cannot tell anything."]
    if analysis.same_total is not None:
        return [
            "Every cluster has the same total, so whatever one unit gains, the others lose. Do not "
            "use the naive curve, which counts only the gain."
        ]
    if chosen is None and "additive" not in fits:
        return [why_unidentified(analysis, ADDITIVE)]
    use = []
    if chosen is not None:
        use = [f'Use estimator="auto", which here is {chosen.estimator.title}. {chosen.reason}']
        if not chosen.gain.identified.all():
            return [why_unidentified(analysis, chosen.estimator), *use]
    advice = [_interference(verdicts[0]), *use]
    if "additive" in fits:
        advice.append(_interaction(verdicts[1]))
    if cost is not None:
        advice.append(
            f"Costs {'interfere' if cost.p_value < FIRM else 'may interfere'}: at "
            f"{percent(cost.fraction)} the {cost.simpler} budget is too "
            f"{'high' if cost.gap > 0 else 'low'} by {_size(cost.gap)}. Set a budget by "
            f'estimator="auto", or at least by estimator="{cost.richer}".'
        )
    return [line for line in advice if line]


def _on_ipw(fits: dict[str, Fit], found: findings.CurveSummary) -> list[str]:
    """The table judges IPW at one policy, and the tests judge its whole curve."""
    shown = any(r.estimator.name == IPW.name and r.gain and not r.used for r in found.rows)
    if not shown or IPW.name not in fits or _has_enough(fits[IPW.name]):
        return []
    where = wording.place(found.reading.decision)
    return [f"Cluster IPW has enough data for its figure at {where}, but not for its whole curve."]


def _has_enough(fit: Fit) -> bool:
    """Whether the whole curve has enough data."""
    return not fit.gain.intervals.unreliable and (fit.estimator is not IPW or enough_matches(fit))


def _size(gap: float) -> str:
    return two_digits(abs(gap))


def _gap(test: PairedTest) -> str:
    return (
        f"at {percent(test.fraction)} the {test.simpler} curve is {_size(test.gap)} "
        f"{'above' if test.gap > 0 else 'below'} the {test.richer} one"
    )


def _interference(question: Hypothesis) -> str:
    test = question.test
    if question.evidence is Strength.FIRM:
        why = _gap(test) if test else "the data contradict a curve that assumes they do not"
        return f"Units interfere: {why}. Do not use the naive curve."
    if test is None:
        return ""
    if question.evidence is Strength.HINT:
        return f"Units may interfere (p = {test.p_value:.2g}): {_gap(test)}."
    if test.verdict == "agree":
        return (
            f"The naive and additive curves agree to within {_size(test.most)}. They can both be "
            "wrong, if treatments interact."
        )
    return (
        "The data cannot tell whether units interfere: the naive curve could be off by as much as "
        f"{_size(test.most)}."
    )


def _interaction(question: Hypothesis) -> str:
    test = question.test
    if question.evidence is Strength.NONE:
        return (
            "The tests found no interaction, but they are weak, so that is no ground to trust the "
            "default estimator, which assumes none."
        )
    why = _gap(test) if test else "the data contradict a curve that assumes effects add up"
    verdict = "Treatments interact"
    if question.evidence is Strength.HINT and test is not None:
        verdict = f"Treatments may interact (p = {test.p_value:.2g})"
    return f"{verdict}: {why}. Do not rely on the default estimator."


def _test_row(test: PairedTest) -> dict[str, str]:
    return {
        "of": test.of,
        "simpler": test.simpler,
        "richer": test.richer,
        "at": percent(test.fraction),
        "gap": two_digits(test.gap),
        "p-value": p_text(test.p_value),
        "verdict": test.verdict,
    }


def _overview(name: str, fit: Fit) -> dict[str, Any]:
    area, intervals = fit.gain.area, fit.gain.intervals
    if not fit.valid or np.isnan(area.estimate):
        return {"estimator": name, "area": "not identified" if fit.valid else "not valid"}
    return {
        "estimator": name,
        "area": with_span(area),
        "effective clusters": f"{np.median(intervals.effective[1:]):,.0f}",
        "enough throughout": "yes" if _has_enough(fit) else "no",
    }


@documented()
def diagnose(
    df: Frame,
    formula: str | None = None,
    *,
    cluster: Columns = None,
    treatment: Column = None,
    outcome: Column = None,
    score: Values = None,
    cost: Column = None,
    treated: Any = None,
    propensity: Values = None,
    n_points: int | None = None,
    max_budget: float = Request.max_budget,
    covariates: Columns = None,
    model: Model = None,
    folds: int = Request.folds,
    ties: Ties = Request.ties,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    design: Designs = None,
    saturation: Column = None,
    strata: Columns = None,
    control: Any = None,
    expected_cost: Values = None,
    weights: Column = None,
    outcome_per: Level = None,
    unit: Column = None,
    eligible: Column = None,
    **misspelt: Any,
) -> Diagnosis:
    """Check the experiment, test for interference, and advise on the estimator.

    ``df.qini.diagnose(...)`` is the same call. It always subtracts the mean outcome first.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=20_000, n_items=5, interference="product", seed=0).data
    >>> report = df.qini.diagnose("bought ~ treat(treated) + score(score) + cluster(buyer)")
    >>> report.interference["verdict"][0]
    'differ'
    """
    return diagnosis(analyse(df, Request.of_call(locals())))
