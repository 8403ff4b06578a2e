"""The gain under each assumption."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analyses.about import Words
from qinikit._analyses.curve import findings, pages, wording
from qinikit._analyses.curve.assumptions import assumptions, other_curves
from qinikit._analyses.curve.frames import axis_titles, curve_frame, estimate_row, truth_frame
from qinikit._core.fit import Fit
from qinikit._display import charts, text
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._help import Per, documented
from qinikit.estimators._ipw import IPW

if TYPE_CHECKING:
    import altair as alt


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The table of assumptions, at one fraction. See `QiniCurve.sensitivity`."""

    _fit: Fit
    _fraction: float | None = None

    @documented()
    def to_frame(self, per: Per = "cluster") -> pd.DataFrame:
        """Each `estimator`'s `fraction`, `budget`, `gain`, `se`, `lower` and `upper`.

        The curve's own rows come first, then those of the next two orders of interaction, and then
        the rest of the table. `difference` is each gain less the curve's. Each row also has its
        `assumption`, and whether the table finds it `contradicted`.
        """
        used_gains, frames = self._fit.gain.intervals.mean * self._fit.scale(per), {}
        contradicted = {row.estimator.name for row in assumptions(self._fit) if row.contradicted}
        premises = {row.estimator.name: row.estimator.premise for row in assumptions(self._fit)}
        for name, fit in other_curves(self._fit).items():
            frame = curve_frame(fit, per).loc[:, :"upper"]
            frames[name] = frame.assign(
                difference=frame["gain"] - used_gains,
                assumption=premises.get(name, fit.estimator.premise),
                contradicted=name in contradicted,
            )
        return (
            pd.concat(frames, names=["estimator"]).reset_index("estimator").reset_index(drop=True)
        )

    def summary(self) -> str:
        """The answer, the table, and what to do where the safe answer is vague."""
        if not self._fit.valid:
            return pages.refusal(self._fit)
        overview = findings.answer(self._fit, self._fraction)
        notes = text.folded("More about this figure", text.wrapped(wording.notes(overview)))
        return text.page(wording.brief(overview), notes)

    @documented()
    def plot(self, truth: Any = None, *, per: Per = "cluster") -> alt.LayerChart:
        """The table's intervals, one above the other."""
        fit = self._fit
        overview = findings.answer(fit, self._fraction, Words.of(fit.analysis, per))
        reading, rows = overview.reading, list[dict[str, Any]]()
        for row in overview.rows:
            labels = {"premise": row.estimator.premise, "series": row.estimator.name}
            if row.gain is None:
                rows.append(labels | {"remark": wording.cell(row)})
            else:
                rows.append(
                    labels | {"remark": wording.remark(row)} | estimate_row(row.gain, "gain")
                )
        if not rows:
            labels = {"premise": reading.premise or IPW.premise, "series": fit.estimator.name}
            rows = [labels | {"remark": "used"} | estimate_row(reading.decision, "gain")]
        if truth is not None:
            frame = truth_frame(truth, fit, "fraction", per)
            truth = float(np.interp(reading.decision.fraction, frame["fraction"], frame["gain"]))
        title = f"The gain from {wording.policy(reading)}, under each assumption"
        x_title = axis_titles(fit, "fraction", per)["y_title"]
        return altair_chart(
            charts.intervals(
                pd.DataFrame(rows), title if fit.valid else wording.NO_CURVE, x_title, truth
            )
        )

    def __repr__(self) -> str:
        return str(pages.brief(self._fit, self._fraction))

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
