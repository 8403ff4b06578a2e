"""Knowing again the rows that a model learned from, so that it is never judged on them.

Labels and covariates alone cannot tell: rows may look alike, and a later trial may use the same
units. But only the same experiment has the same luck of the draw.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import Caution, QiniError
from qinikit._frames.column import Column, floats_with_gaps, spell
from qinikit._learning.reader import Units
from qinikit._types import Floats, Numbers

#: In standard errors: draws that agree so well are the same draws.
_SAME_DRAWS = 5
#: With fewer clusters, the same draws might not show.
_ENOUGH = 100
_SPLIT = "train, test = df.qini.split(cluster=...), learn from train, and estimate on test."


@dataclass(frozen=True, eq=False)
class Seen:
    labels: Numbers  # (N,) with `whole`, as `Units.marks` gives them
    whole: Numbers
    rows: Numbers  # (n,) a mark of each row's covariates and cluster
    places: Numbers | None  # (n,) and of its index label too, where there are no clusters
    luck: Floats  # (n,) treated, less the chance of that
    control: Any
    contents: int

    @staticmethod
    def of(units: Units, luck: Floats, treated: Numbers, outcome: Floats, control: Any) -> "Seen":
        contents = _contents(units, treated, outcome)
        luck = luck.astype(np.float32)
        return Seen(*units.marks, _rows(units), _places(units), luck, spell(control), contents)

    def check(self, units: Units, treatment: Column, outcome: Column) -> list[Caution]:
        """Refuse what the model has learned from. Labels alone may just be used again."""
        labels, whole = (
            np.isin(ours, theirs).sum()
            for ours, theirs in zip(units.marks, (self.labels, self.whole), strict=True)
        )
        if not labels:
            return []
        codes, arms = pd.factorize(treatment.written(), use_na_sentinel=False)
        treated = np.array([spell(arm) != self.control for arm in arms.tolist()])[codes]
        drawn = np.zeros(len(treated)) if treated.all() else treated - treated.mean()
        sizes = np.bincount(units.cluster)
        z = self._agreement(self.rows, _rows(units), drawn) / np.sqrt(sizes @ sizes / sizes.sum())
        drawn_anew = whole >= _ENOUGH and drawn.any() and z < _SAME_DRAWS
        if units.labels is not None:
            known = whole > labels / 2
        else:
            known = whole > 0.01 * len(sizes) and len(np.unique(self.whole)) > 0.9 * len(self.whole)
        if known and not drawn_anew:
            what = "rows" if units.labels is None else "clusters"
            raise _refusal(f"{whole:,} of these {what}")
        if units.labels is not None:
            return [] if known else [_shared_labels(labels)]
        same_places = self._agreement(self.places, _places(units), drawn) > _SAME_DRAWS
        if same_places or self.contents == _contents(units, treated, floats_with_gaps(outcome, 0)):
            raise _refusal("some or all of these rows")
        return [_ALIKE] if z > _SAME_DRAWS else []

    def _agreement(self, ours: Any, theirs: Any, drawn: Floats) -> float:
        """A z-score: were rows of one mark treated more than expected both then and now?"""
        codes = pd.factorize(np.concatenate([ours, theirs]))[0]

        def scaled(own: Numbers, values: Floats) -> tuple[Floats, Numbers]:
            count = np.bincount(own, minlength=codes.max() + 1)
            return np.bincount(own, values, len(count)) / np.sqrt(np.maximum(count, 1)), count > 0

        then, shared = scaled(codes[: len(ours)], self.luck)
        now = scaled(codes[len(ours) :], drawn)[0] * shared
        return float(then @ now / np.sqrt(np.mean(self.luck**2) * (now @ now))) if now.any() else 0


def _rows(units: Units) -> Numbers:
    labels = 0 if units.labels is None else units.labels.astype(np.uint64)[units.cluster]
    return units.row_marks + labels


def _places(units: Units) -> Numbers | None:
    if units.labels is not None:
        return None
    return units.row_marks + pd.util.hash_pandas_object(units.index).to_numpy()


def _contents(units: Units, treated: Numbers, outcome: Floats) -> int:
    """One number for all the rows, in any order."""
    results = pd.util.hash_array(outcome.astype(np.float32)) + treated.astype(np.uint64)
    return int(pd.util.hash_array(units.row_marks + results).sum())


def _refusal(which: str) -> QiniError:
    return QiniError(
        f"The model learned from {which}, so here it would look better than it is. Judge it on "
        f"others: {_SPLIT}"
    )


def _shared_labels(count: int) -> Caution:
    finding = (
        f"{count:,} of these clusters have a label that the model learned from, with other rows. "
        "If the data were split by row, the curve is wrong. If another experiment only used the "
        "same labels, all is well."
    )
    return Caution("shared labels", finding, "df.qini.split keeps each cluster whole.")


_ALIKE = Caution(
    "shared rows",
    "Many of these rows seem to be ones that the model learned from: like rows were treated alike "
    "in both sets, far beyond chance. If so, the model looks better here than it is.",
    f"Unless the split was stratified on covariates and treatment, split anew: {_SPLIT}",
)
