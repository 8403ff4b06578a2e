"""`compare`: several scores, or several estimators, on one experiment."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from qinikit._analyses import about
from qinikit._analyses.about import gain_in
from qinikit._analyses.curve import findings, pages, wording
from qinikit._analyses.curve.assumptions import Gap, gain_at
from qinikit._analyses.curve.call import QiniCurve
from qinikit._analyses.curve.decision import Decision, paired_difference, ranked_decisions
from qinikit._analyses.curve.findings import contest, most_trusted
from qinikit._analyses.curve.frames import axis_titles, curve_frame, estimate_row, truth_frame
from qinikit._analyses.curve.report import write_report
from qinikit._core.analysis import analyse
from qinikit._core.cautions import unidentified_cautions
from qinikit._core.curve import difference_cautions, pointwise_difference
from qinikit._core.estimate import estimate
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, Intervals
from qinikit._display import charts, text, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._display.numbers import capital, number, p_text, span, with_span
from qinikit._errors import Caution, QiniError, one_of, warn
from qinikit._help import (
    Beta,
    Column,
    Columns,
    Frame,
    Level,
    Method,
    Missing,
    Model,
    Over,
    Per,
    Ties,
    Values,
    documented,
)
from qinikit._inputs.request import Request
from qinikit._limits import MAX_DENSE_POINTS
from qinikit._progress import progress
from qinikit.designs._design import Designs
from qinikit.estimators._registry import look_up
from qinikit.estimators._rule import Estimator

if TYPE_CHECKING:
    import altair as alt

_SEE_WARNING = "See the warning in summary()."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Curves on the same clusters, with paired differences. Made by `compare`.

    ``comparison["name"]`` is one of the curves. All figures are per cluster.
    """

    _fits: dict[str, Fit]
    _kind: str  # "score" or "estimator"

    @property
    def curves(self) -> dict[str, QiniCurve]:
        """The curves by name, in the order given."""
        return {name: QiniCurve(fit) for name, fit in self._fits.items()}

    def __getitem__(self, name: Any) -> QiniCurve:
        return self.curves[one_of(self._kind, str(name), self._fits)]

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """Every curve's points, with the curve's name in the column `curve`."""
        frames = {name: curve_frame(fit, per) for name, fit in self._fits.items()}
        return pd.concat(frames, names=["curve"]).reset_index("curve").reset_index(drop=True)

    def ranking(self) -> pd.DataFrame:
        """The curves by area, largest first: `rank`, `curve`, `auc`, `se`, `lower`, `upper`."""
        rows = [{"curve": n} | estimate_row(fit.gain.area, "auc") for n, fit in self._fits.items()]
        frame = pd.DataFrame(rows).sort_values("auc", ascending=False, kind="stable")
        frame = frame.sort_values("upper", key=np.isinf, kind="stable")  # what is not valid is last
        areas = frame["auc"].mask(np.isinf(frame["upper"]))
        areas = areas.map(lambda area: float(f"{area:.11g}"))  # so that rounding breaks no tie
        frame.insert(
            0, "rank", areas.rank(method="min", ascending=False, na_option="bottom").astype(int)
        )
        return frame.reset_index(drop=True)

    def _pairs(self, first: Any, second: Any) -> list[tuple[str, str]]:
        if first is None and second is None:
            return list(combinations(self.ranking()["curve"], 2))
        if first is None or second is None:
            raise QiniError("Name two curves, or none for every pair.")
        first, second = (one_of(self._kind, str(name), self._fits) for name in (first, second))
        return [(first, second)]

    @documented()
    def area_differences(self, first: str | None = None, second: str | None = None) -> pd.DataFrame:
        """Paired differences in area, `first` minus `second`.

        Parameters
        ----------
        first, second : str, optional
            Two curves' names. By default every pair, with the larger area first.

        Returns
        -------
        DataFrame
            `first`, `second`, `difference`, `se`, `lower`, `upper`, `p_value`. Each row holds
            for itself; none is adjusted for the number of pairs.
        """
        frame, cautions = self._area_differences(self._pairs(first, second))
        warn(cautions)
        return frame

    def _area_differences(self, pairs: list[tuple[str, str]]) -> tuple[pd.DataFrame, list[Caution]]:
        rows, cautions = [], []
        for a, b in pairs:
            intervals = (self._fits[a].gain.integral - self._fits[b].gain.integral).intervals
            row = {"first": a, "second": b} | estimate_row(intervals.estimate(), "difference")
            rows.append(row | {"p_value": intervals.estimate().p_value})
            cautions += self._widened(intervals, a, b)
        return pd.DataFrame(rows), cautions

    @documented()
    def at(
        self,
        fraction: float | None = None,
        budget: float | None = None,
        per: Per = "cluster",
        *,
        slots: int | None = None,
    ) -> pd.DataFrame:
        """Paired differences in gain at one fraction, budget or number of slots.

        The curve with the larger area need not gain more at the budget that you have.

        Parameters
        ----------
        fraction : float, optional
            The share of units that each curve treats.
        budget : float, optional
            What each curve spends, on the scale of `per`. Where the cost is estimated, the interval
            allows for the noise in where the budget runs out.
        slots : int, optional
            On curves with `slots`, how many units of each cluster to treat.

        Returns
        -------
        DataFrame
            A row for each pair, with the larger gain first: `first`, `second`, `difference`, `se`,
            `lower`, `upper`, `p_value`, `first_gain` and `second_gain`. None is adjusted for the
            number of pairs.

        Examples
        --------
        >>> import qinikit
        >>> df = qinikit.simulate(n_buyers=20_000, n_items=3, seed=0).data
        >>> roles = "bought ~ treat(treated) + cluster(buyer)"
        >>> df.qini.compare(roles, score=["price", "score"]).at(0.5)[["first", "second"]]
           first second
        0  score  price
        """
        decisions = ranked_decisions(self._fits, fraction, budget, per, slots)
        rows, cautions = [], [fit.cautions[0] for fit in self._fits.values() if not fit.valid]
        for (a, first), (b, second) in combinations(decisions.items(), 2):
            gap, intervals = paired_difference(first, second)
            row = {"first": a, "second": b} | estimate_row(gap, "difference")
            gains = {"first_gain": first.estimate, "second_gain": second.estimate}
            rows.append(row | {"p_value": gap.p_value} | gains)
            cautions += self._widened(intervals, a, b)
            cautions += unidentified_cautions(self._fits[b], gap.estimate)
        warn(cautions)
        return pd.DataFrame(rows)

    def _widened(self, intervals: Intervals, a: str, b: str) -> list[Caution]:
        valid = self._fits[a].valid and self._fits[b].valid
        return difference_cautions(intervals, repr(a), repr(b)) if valid else []

    def _gap(self, a: str, b: str) -> tuple[pd.DataFrame, list[Caution]]:
        gap = pointwise_difference(self._fits[a].gain, self._fits[b].gain).intervals
        where = {"first": a, "second": b, "fraction": self._fits[a].fractions}
        if slots := self._fits[a].slots:
            where["slots"] = np.arange(slots + 1)
        return pd.DataFrame(where | gap.columns("difference")), self._widened(gap, a, b) * (a != b)

    @documented(like=area_differences)
    def differences(self, first: str | None = None, second: str | None = None) -> pd.DataFrame:
        """Paired differences in gain, `first` minus `second`, at each `fraction`."""
        frames, cautions = zip(
            *(self._gap(*pair) for pair in self._pairs(first, second)), strict=True
        )
        warn(caution for some in cautions for caution in some)
        return pd.concat(frames, ignore_index=True)

    def _heading(self) -> str:
        outcome = next(iter(self._fits.values())).analysis.names.outcome
        return f"{capital(gain_in(outcome))}, by {len(self._fits)} {self._kind}s"

    def _cautions(self) -> list[Caution]:
        return [caution for fit in self._fits.values() for caution in fit.cautions]

    def _ranked(self) -> dict[str, Fit]:
        return {name: self._fits[name] for name in self.ranking()["curve"]}

    def summary(self) -> str:
        """The verdict, the curves and any warnings; then the data and the paired differences."""
        ranked = self._ranked()
        if not any(fit.valid for fit in ranked.values()):
            return pages.refusal(next(iter(self._fits.values())))
        gaps, cautions = self._area_differences(self._pairs(None, None))
        cautions = self._cautions() + cautions
        by_score = self._kind == "score"
        name = next(iter(ranked)) if by_score else most_trusted(self._fits)
        fit, found = ranked[name], findings.answer(ranked[name])
        if by_score:
            lead = wording.contest_sentences(contest(ranked), found.reading)
            pairs = wording.method_facts(findings.method_of(fit))
        else:
            lead, pairs = [], about.data_facts(fit.analysis)
        lead += wording.sentences(found.reading)
        gain = found.reading.decision
        if not by_score:
            lead.append(
                f"These figures are by “{name}”, which assumes least of those here that have "
                "enough data. A larger gain does not make an estimator better: a clear gap means "
                "that one is biased."
            )
        elif found.reading.verdict is findings.Verdict.GAIN:
            fair = findings.allowing_for(len(ranked), gain, fit.analysis.most_gain)
            if fair.includes_zero:
                lead.append(
                    f"But that score was picked as the best of {len(ranked)}. Allowing for that, "
                    f"the interval is {span(fair)}, so no gain is shown."
                )
        pairs += [
            ("Gaps", note) for note in dict.fromkeys(map(pages.gaps, ranked.values())) if note
        ]
        return text.page(
            text.headline(*lead),
            text.table(self._table(gain), left=True),
            text.facts(about.warning_facts(cautions)),
            text.folded(
                "The data and the method",
                text.table(wording.table(found), f"“{name}” under each assumption", left=True),
                text.wrapped([*wording.notes(found), *wording.way_forward(found)]),
                text.facts(pairs),
            ),
            text.folded("Paired differences in area", self._gaps_table(gaps)),
        )

    def _table(self, at: Decision) -> pd.DataFrame:
        def cell(fit: Fit, figure: Estimate) -> str:
            if math.isnan(figure.estimate):
                return wording.GAPS[Gap.NOT_IDENTIFIED]
            return with_span(figure) if fit.valid else wording.GAPS[Gap.INVALID]

        fits = self._ranked() if self._kind == "score" else self._fits
        rows = [
            (name, cell(fit, gain_at(fit, at.fraction)), cell(fit, fit.gain.area))
            for name, fit in fits.items()
        ]
        columns = [
            self._kind,
            wording.gain_at(at, next(iter(fits.values())).cuts.axis.by_spend),
            "area under the curve",
        ]
        return pd.DataFrame(rows, columns=columns)

    def _gaps_table(self, gaps: pd.DataFrame) -> text.Text:
        level, rows = next(iter(self._fits.values())).analysis.request.level, []
        for first, second, *figures, p_value in gaps.itertuples(index=False, name=None):
            if math.isfinite(figures[-1]):
                gap = with_span(Estimate(*figures, level))  # type: ignore
                rows.append((first, second, gap, p_text(p_value)))
        frame = pd.DataFrame(rows, columns=["first", "second", "first less second", "p-value"])
        title = "Paired differences in area. They are not adjusted for the number of pairs."
        return text.table(frame, title, left=True)

    @documented()
    def plot(
        self, truth: Any = None, *, x: Over = "fraction", reference: str | None = None
    ) -> alt.VConcatChart:
        """The curves, and below them each one's paired difference from a reference.

        Parameters
        ----------
        x : {"fraction", "budget"}
            What the upper chart's horizontal axis shows. The lower one always has the fraction.
        reference : str, optional
            By default, the first curve that was named.
        """
        names = list(self._fits)
        reference = names[0] if reference is None else one_of("reference", reference, names)
        fit = self._fits[reference]
        shown = ["slots", "fraction", "budget", "gain", "threshold"]
        # A score called "truth" or "naive" must not be drawn as that.
        taken = theme.COLOURS if self._kind == "score" else ()
        label = {name: f"{name} (score)" if name in taken else name for name in names}
        frames = {
            label[name]: curve_frame(self._fits[name], "cluster").filter(shown) for name in names
        }
        if truth is not None:
            frames[theme.TRUTH] = truth_frame(truth, fit, x, "cluster")
        valid = any(fit.valid for fit in self._fits.values())
        known = {n: f.gain.area for n, f in self._ranked().items() if f.gain.area.upper < np.inf}
        areas = ", ".join(f"{name} {number(a.estimate, a)}" for name, a in known.items())
        line = f"Areas: {areas}." if 0 < len(areas) < 80 else ""
        notes = [f"{line} {_SEE_WARNING}".strip() if self._cautions() else line]
        axes = axis_titles(fit, x, "cluster")
        top = charts.curves(frames, self._heading() if valid else wording.NO_CURVE, notes, **axes)
        others = [name for name in names if name != reference]
        if len(fit.fractions) <= MAX_DENSE_POINTS + 1:
            found = {name: self._gap(name, reference) for name in names}
            gaps = {
                label[n]: gap.rename(columns={"difference": "gain"})
                for n, (gap, _) in found.items()
            }
            notes = [_SEE_WARNING] if any(found[name][1] for name in others) else []
            level = 100 * fit.analysis.request.level
            title = f"Difference from {reference}, with paired {level:g}% intervals"
        else:
            gaps = {
                label[name]: frames[label[name]].assign(
                    gain=lambda f: f["gain"] - fit.gain.intervals.mean
                )
                for name in names
            }
            title = f"Difference from {reference}"
            notes = [f"Paired intervals take at most {MAX_DENSE_POINTS:,} points."]
        axes = axis_titles(fit, "fraction", "cluster") | {
            "y_title": "Difference in gain per cluster"
        }
        return altair_chart(
            charts.stack(top, charts.curves(gaps, title, notes, height=170, **axes))
        )

    @documented(like=QiniCurve.report)
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        fraction: float | None = None,
        budget: float | None = None,
        slots: int | None = None,
        per: Per = "cluster",
        outcome: str | None = None,
        clusters: str | None = None,
        units: str = "units",
    ) -> None:
        """Write one page for a decision-maker, which leads with whether one score is the best.

        At a fraction, a budget or a number of slots it leads with the paired difference there, as
        `at` gives it, and shows both policies. Otherwise it judges the scores by their areas.
        """
        write_report(
            path, self._ranked(), fraction, budget, per, outcome, clusters, units, self._kind, slots
        )

    def __repr__(self) -> str:
        return text.page(self.summary()).short

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))


@documented()
def compare(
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
    estimator: Method | list[Method] = Request.estimator,
    beta: Beta | list[Beta] = None,
    n_points: int | None = None,
    slots: int | None = None,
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
) -> Comparison:
    """Compare several scores, or several estimators, on the same clusters.

    ``df.qini.compare(...)`` is the same call.

    Parameters
    ----------
    score : column name, or a list or dict of them
        The scores to compare; a formula takes several ``score()`` terms. With several arms, a
        dict of scores sets all the arms against each one alone, and a dict of such dicts names
        the curves.
    estimator : str or list of them
        With one score, the estimators to compare, such as ``["naive", "additive", "auto"]``. With
        several scores, the one estimator for all of them: **use "auto"**.
    beta : int, "auto" or "mse", or a list of them
        The highest order of interaction, for ``estimator="beta"``. A list compares the orders.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import qinikit
    >>> df = qinikit.simulate(n_buyers=20_000, n_items=3, seed=0).data
    >>> both = df.qini.compare("bought ~ treat(treated) + cluster(buyer)", score=["price", "score"])
    >>> list(both.ranking()["curve"])
    ['score', 'price']
    """
    request = Request.of_call(locals())
    estimators = _estimators(estimator, beta)
    analysis = analyse(df, request, several=True)
    scores = analysis.names.scores
    if (len(scores) > 1) == (len(estimators) > 1):
        raise QiniError(
            'compare takes either several scores (score=["a", "b"]) or several estimators '
            '(estimator=["naive", "additive"]), and exactly one of the other.'
        )
    if len(scores) > 1:
        runs = [(name, estimators[0], index) for index, name in enumerate(scores)]
    else:
        runs = [(e if isinstance(e, str) else e.name, e, 0) for e in estimators]
    analysis.keep_zero_clusters |= any(e == "auto" or getattr(e, "ridge", None) for e in estimators)
    names = [name for name, _, _ in runs]
    if len(set(names)) < len(names):
        raise QiniError(f"{max(names, key=names.count)!r} is named twice. Name each curve once.")
    fits = {
        name: estimate(analysis, chosen, index)
        for name, chosen, index in progress(runs, len(runs), "Estimating the curves")
    }
    analysis.forget_model()
    warn(caution for fit in fits.values() for caution in fit.cautions)
    return Comparison(fits, "score" if len(scores) > 1 else "estimator")


def _estimators(names: Any, betas: Any) -> list[Estimator | str]:
    names, betas = (list(x) if is_list_like(x) else [x] for x in (names, betas))
    if not names or not betas:
        raise QiniError("The list of estimators or of betas is empty. Name at least one.")
    if "beta" not in names:
        return [look_up(name, betas[0]) for name in names]
    return [look_up(name, beta) for name in names for beta in (betas if name == "beta" else [None])]
