"""The curve of treating at random, and whether a score does better than that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from qinikit._analyses import about
from qinikit._analyses.curve import findings, pages, wording
from qinikit._analyses.curve.frames import (
    curve_frame,
)
from qinikit._core.curve import check_dense, difference_cautions
from qinikit._core.estimate import fit_at, refit
from qinikit._core.fit import Fit
from qinikit._core.intervals import Estimate, TailShape, known_exactly, spanning
from qinikit._display import text
from qinikit._display.numbers import code
from qinikit._errors import Caution
from qinikit._help import Per, documented
from qinikit._once import once
from qinikit._support import Option, check


@once
def random_baseline(fit: Fit) -> Fit:
    """The same estimator on the policies that treat as many units at random."""
    check(fit.analysis.names.options, Option.BASELINE)
    check_dense(len(fit.fractions) - 1, "The random baseline", fit.gain.sampling.points_argument)
    by_lot = fit_at(fit.analysis, fit.estimator, fit.responses, fit.cuts, at_random=True)
    # The curve's own skew keeps the two intervals alike.
    tails = TailShape.of(by_lot.gain.sums, fit.gain.integral.sums, fit.gain.sampling)
    return replace(fit, gain=replace(by_lot.gain, tails=tails), cost=by_lot.cost, random=True)


def versus_random(fit: Fit) -> tuple[Estimate, list[Caution]]:
    baseline, ranking = random_baseline(fit).gain, fit.cuts.ranking
    if ranking.n_cuts == 2 and ranking.threshold[0] == ranking.threshold[-1]:
        finding = f"The score {fit.score_name!r} is the same for all units, so it ranks at random."
        return known_exactly(0.0, fit.analysis.request.level), [Caution("constant score", finding)]
    intervals = (fit.gain.integral - baseline.integral).intervals
    area = intervals.estimate()
    curved = fit.estimator.order > 1 or fit.estimator.ridge is not None
    if ranking.splits_ties and curved and fit.analysis.request.ties == "group":
        # One coin for a cluster's tied units heaps the treatments up, which the baseline does not.
        broken = refit(fit, fit.cuts.amounts, fit.fractions, ties="random")
        area = spanning(area, (broken.gain.integral - baseline.integral).estimate())
    return area, difference_cautions(intervals, "the curve", "its baseline") if fit.valid else []


@dataclass(frozen=True, eq=False, repr=False)
class Baseline:
    """The curve of treating units at random. See `QiniCurve.random_baseline`."""

    _fit: Fit

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """The points, as `QiniCurve.to_frame` gives them but with no thresholds."""
        return curve_frame(self._fit, per).drop(columns=["threshold", "tie_share"], errors="ignore")

    @property
    def auc(self) -> Estimate:
        """The area under the baseline."""
        return self._fit.gain.area

    def summary(self) -> str:
        """The baseline in a few lines of text."""
        fit = self._fit
        if not fit.valid:
            return pages.refusal(fit)
        pairs = [*wording.method_facts(findings.method_of(fit)), pages.area(fit)]
        whom = "units"
        if fit.slots:
            whom = f"{f'1 to {fit.slots} units' if fit.slots > 1 else 'one unit'} of each, picked"
        heading = (
            f"The random baseline is the gain in {code(fit.analysis.names.outcome)} per cluster "
            f"from treating {whom} at random."
        )
        return text.page(
            text.headline(heading, pages.baseline_note(fit)),
            text.facts(pairs + about.warning_facts(fit.cautions)),
        )

    def __repr__(self) -> str:
        return str(self.summary())
