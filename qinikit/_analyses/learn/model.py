"""A learned score."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinikit._analyses.about import gain_in
from qinikit._analyses.learn.learner import SIGNAL, Learned
from qinikit._arrays import Floats, Ints
from qinikit._display import charts, text, theme
from qinikit._display.notebook import altair_chart, chart_or_text
from qinikit._display.numbers import capital
from qinikit._errors import Caution, warn
from qinikit._inputs.columns import Column
from qinikit._inputs.libraries import header, need_positions
from qinikit._inputs.scope import Scorer

if TYPE_CHECKING:
    import altair as alt

_MOST_BARS = 12


@dataclass(frozen=True, eq=False, repr=False)
class UpliftModel(Scorer):
    """What treating each unit adds to its cluster's total. Made by `learn`.

    Pass it as ``score=`` to `qini`, `compare` or `value`, on clusters that it has not seen.
    """

    _learned: Learned
    _outcome: str
    _facts: list[tuple[str, str]]
    _doubt: Caution | None  # why its scores cannot yet be relied on

    @property
    def has_signal(self) -> bool:
        """Whether a test on its own folds showed that it ranks units. The test is weak."""
        return self._learned.signal > SIGNAL

    @property
    def rate(self) -> float:
        """λ: how fast returns diminish within a cluster. At 0, effects add up."""
        return self._learned.returns.rate

    @property
    def importance(self) -> pd.Series:
        """Each covariate's share of how far the effects move when its values are shuffled."""
        return self._learned.importance.rename("importance")

    @property
    def _arms(self) -> tuple[Any, ...]:
        return self._learned.arms

    def _score(self, df: Any) -> tuple[Floats, list[Caution]]:
        units = self._learned.reader.read(df)
        return self._learned.scores(units), units.cautions

    def _judged_on(self, df: Any, rows: Ints, treatment: Column, outcome: Column) -> list[Caution]:
        units = self._learned.reader.read(df)
        own = np.searchsorted(rows, np.flatnonzero(units.eligible)).clip(max=len(rows) - 1)
        return self._learned.seen.check(units, treatment.take(own), outcome.take(own))

    def predict(self, df: Any) -> pd.Series | pd.DataFrame:
        """Score rows. Give each cluster whole, as a unit's score depends on those beside it.

        Parameters
        ----------
        df : DataFrame
            With the covariates and the cluster. A new level or a gap gets a score and a warning.

        Returns
        -------
        Series or DataFrame
            On the frame's index, with a column for each arm if there are several. A row that is
            not eligible, or has no cluster, is NaN.
        """
        need_positions(df, "predict")
        scores, cautions = self._score(df)
        warn(cautions)
        index = df.index if header(df) is df else None
        if len(scores) == 1:
            return pd.Series(scores[0], index, name="score")
        return pd.DataFrame(scores.T, index, list(self._arms))

    def _returns(self) -> str:
        if not self.rate:
            return "No sign that returns diminish within a cluster, so effects are taken to add up."
        first, both = self._learned.returns.gain(self._learned.ranked_effects[0] * np.array([1, 2]))
        return (
            f"Returns diminish (at a rate of {self.rate:.3g}). Once a cluster's best unit is "
            f"treated, one as good adds {both / first - 1:.0%} as much. So the scores spread a "
            "budget over the clusters."
        )

    def summary(self) -> str:
        """What it learned, and from what."""
        shares = self.importance[self.importance >= 0.005][:_MOST_BARS]
        listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        learned, clustered = self._learned, bool(self._learned.reader.cluster)
        total = "its cluster's total of " if clustered else ""
        heading = f"A score for what treating a unit adds to {total}{self._outcome}."
        facts = list(self._facts)
        if learned.one_total is None:
            found = [
                ("Signal", f"z = {learned.signal:.1f} on held-out folds; {SIGNAL:g} is needed")
            ]
            found += [("Matters most", listed)] if self.has_signal else []
            found += [("Returns", self._returns())] if self.has_signal and clustered else []
            after = "Judge it on held-out data: test.qini(formula, score=model)."
            facts = [*found, *facts, *[("Next", after)] * self.has_signal]
        opening = [str(self._doubt)] if self._doubt else []
        return text.page(text.wrapped(opening or [heading]), text.facts(facts))

    def plot(self) -> "alt.VConcatChart":
        """Which covariates matter, and how a cluster's gain grows as its best units are treated."""
        shares = self.importance[:_MOST_BARS].rename_axis("covariate").reset_index()
        bars = {
            "data": charts.records(shares),
            "mark": {"type": "bar", "color": theme.colours(["learned"])[0]},
            "encoding": {
                "y": {"field": "covariate", "type": "nominal", "sort": None, "title": None},
                "x": charts.axis("importance", "Share of the change", axis={"format": "%"}),
            },
        }
        note = "How far the learned effects move when its values are shuffled."
        notes = [note if self.has_signal else "No signal was shown, so this may be noise."]
        top = charts.layers([bars], "Which covariates matter", notes, height=22 * len(shares))
        effects, returns = np.append(0, self._learned.ranked_effects), self._learned.returns
        dose, harm = np.cumsum(np.maximum(effects, 0)), np.cumsum(np.minimum(effects, 0))
        gains = {"learned": returns.gain(dose), "if effects added up": returns.scale * dose}
        frames = {
            name: pd.DataFrame({"fraction": np.arange(len(dose)), "gain": gain + harm})
            for name, gain in list(gains.items())[: 1 + bool(self.rate)]
        }
        bottom = charts.curves(
            frames,
            "How fast returns diminish",
            [
                f"The model's own view of a typical cluster, with λ = {self.rate:.3g}. It is no "
                f"test."
            ],
            y_title=capital(gain_in(self._outcome)),
            x_title="Units treated in the cluster, best first",
            height=theme.HEIGHT * 2 // 3,
        )
        return altair_chart({"vconcat": [top, bottom], "resolve": charts.OWN_SCALES})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return chart_or_text(self.plot, repr(self))
