"""Several scores, or several estimators, on one experiment."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import pandas as pd

from qinikit._analysis.fit import Fit
from qinikit._display import charts, text, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._errors import QiniError, one_of
from qinikit._results.curve import QiniCurve
from qinikit._results.frames import axis_titles, curve_frame, truth_frame
from qinikit._uncertainty.paired import area_difference, pointwise_difference
from qinikit._uncertainty.spread import Estimate

if TYPE_CHECKING:
    import altair as alt


def estimate_row(estimate: Estimate, name: str) -> dict[str, float]:
    return {
        name: estimate.estimate,
        "se": estimate.se,
        "lower": estimate.lower,
        "upper": estimate.upper,
    }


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

    def to_frame(self, per: str = "cluster") -> pd.DataFrame:
        """Every curve's points, with the curve's name in the column `curve`."""
        frames = {name: curve_frame(fit, per) for name, fit in self._fits.items()}
        return pd.concat(frames, names=["curve"]).reset_index("curve").reset_index(drop=True)

    def ranking(self) -> pd.DataFrame:
        """The curves by area, largest first: `rank`, `curve`, `auc`, `se`, `lower`, `upper`."""
        rows = [{"curve": n} | estimate_row(fit.gain.area, "auc") for n, fit in self._fits.items()]
        frame = pd.DataFrame(rows).sort_values("auc", ascending=False, kind="stable")
        frame.insert(0, "rank", frame["auc"].rank(method="min", ascending=False).astype(int))
        return frame.reset_index(drop=True)

    def _pairs(self, first: Any, second: Any) -> list[tuple[str, str]]:
        if first is None and second is None:
            return list(combinations(self.ranking()["curve"], 2))
        if first is None or second is None:
            raise QiniError("Name two curves, or none for every pair.")
        first, second = (one_of(self._kind, str(name), self._fits) for name in (first, second))
        return [(first, second)]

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
        rows = []
        for a, b in self._pairs(first, second):
            gap = area_difference(self._fits[a].gain, self._fits[b].gain)
            row = {"first": a, "second": b} | estimate_row(gap, "difference")
            rows.append(row | {"p_value": gap.p_value})
        return pd.DataFrame(rows)

    def differences(self, first: str | None = None, second: str | None = None) -> pd.DataFrame:
        """Paired differences in gain at each `fraction`; otherwise as `area_differences`."""
        frames = []
        for a, b in self._pairs(first, second):
            gap = pointwise_difference(self._fits[a].gain, self._fits[b].gain)
            where = {"first": a, "second": b, "fraction": self._fits[a].plan.fractions}
            frames.append(pd.DataFrame(where | gap.columns("difference")))
        return pd.concat(frames, ignore_index=True)

    def _heading(self) -> str:
        outcome = next(iter(self._fits.values())).experiment.source.outcome
        return f"Gain in {outcome}, by {len(self._fits)} {self._kind}s"

    def _cautions(self) -> list[str]:
        return [caution for fit in self._fits.values() for caution in fit.cautions]

    def summary(self) -> str:
        """The ranking, the paired differences in area, and any warnings."""
        fit = next(iter(self._fits.values()))
        if self._kind == "score":
            pairs = text.method_facts(fit)
        else:
            note = (
                "A larger area does not make an estimator better. A clear gap means that one is "
                "biased."
            )
            pairs = [*text.data_facts(fit.experiment), ("Note", note)]
        return text.page(
            self._heading(),
            text.facts(pairs + text.warning_facts(self._cautions())),
            f"Area under each curve, per cluster\n{text.table(self.ranking())}",
            f"Paired differences in area\n{text.table(self.area_differences())}",
        )

    def plot(
        self, truth: Any = None, *, x: str = "fraction", reference: str | None = None
    ) -> "alt.VConcatChart":
        """The curves, and below them each one's paired difference from a reference.

        Parameters
        ----------
        truth, x
            As for `QiniCurve.plot`. Differences are always drawn over the fraction.
        reference : str, optional
            By default, the first curve that was named.
        """
        names = list(self._fits)
        reference = names[0] if reference is None else one_of("reference", reference, names)
        fit = self._fits[reference]
        shown = ["fraction", "budget", "gain", "threshold"]
        # A score called "truth" or "naive" must not be drawn as that.
        taken = theme.COLOURS if self._kind == "score" else ()
        label = {name: f"{name} (score)" if name in taken else name for name in names}
        frames = {label[name]: curve_frame(self._fits[name], "cluster")[shown] for name in names}
        if truth is not None:
            frames[theme.TRUTH] = truth_frame(truth, fit, x, "cluster")
        areas = ", ".join(f"{row.curve} {row.auc:.3g}" for row in self.ranking().itertuples())
        notes = [f"Areas: {areas}.", *(f"Warning: {c}" for c in dict.fromkeys(self._cautions()))]
        gaps = {
            label[name]: self.differences(name, reference).rename(columns={"difference": "gain"})
            for name in names
        }
        level = f"{100 * fit.plan.settings.level:g}%"
        return altair_chart(
            charts.stack(
                charts.curves(frames, self._heading(), notes, **axis_titles(fit, x, "cluster")),
                charts.curves(
                    gaps,
                    f"Difference from {reference}, with paired {level} intervals",
                    y_title="Difference in gain per cluster",
                    height=170,
                ),
            )
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
