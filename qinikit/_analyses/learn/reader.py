"""Reading the rows that a model learns from or scores, and knowing its training rows again."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.learn.covariates import MOST_COLUMNS, Coded, Covariate, Features
from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import Caution, QiniError, listing, warn
from qinikit._inputs.clusters import code_clusters, label_draws
from qinikit._inputs.columns import Column, floats_with_gaps, has_column, spell
from qinikit._inputs.expressions import evaluate, uses_other_rows
from qinikit._inputs.formula import TIMES
from qinikit._inputs.libraries import header
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import Scope, aliases_in
from qinikit._inputs.treatment import read_eligible

SIZE = "cluster size"
_AS_LEVELS = re.compile(r"C\((\w+)\)")
#: In standard errors: draws that agree so well are the same draws.
_SAME_DRAWS = 5
#: With fewer clusters, the same draws might not show.
_ENOUGH = 100
_SPLIT = "train, test = df.qini.split(cluster=...), learn from train, and estimate on test."
_ALIKE = Caution(
    "shared rows",
    "Many of these rows seem to be ones that the model learned from: like rows were treated alike "
    "in both sets, far beyond chance. If so, the model looks better here than it is.",
    f"Unless the split was stratified on covariates and treatment, split anew: {_SPLIT}",
)


@dataclass(frozen=True, eq=False)
class Units:
    """The rows that can be treated, as a model sees them."""

    features: Features
    cluster: Ints
    labels: Floats | None  # (N,) a number that stands for each cluster's label
    eligible: Bools  # of all the frame's rows
    index: pd.Index
    cautions: list[Caution]

    @cached_property
    def row_marks(self) -> Numbers:
        features = self.features
        marks = pd.util.hash_pandas_object(features.numbers.astype(np.float32), index=False).values
        for name in (name for name in features.levels if name not in features.numbers):
            beyond = np.maximum(features.levels[name].to_numpy() + 1 - MOST_COLUMNS, 0)
            marks = np.where(beyond, pd.util.hash_array(marks + beyond.astype(np.uint64)), marks)
        return marks

    @cached_property
    def marks(self) -> tuple[Numbers, Numbers]:
        """For each cluster, a number for its label, and one for its label and its covariates."""
        contents = np.bincount(self.cluster, self.row_marks >> np.uint64(24))
        return (
            (contents, contents) if self.labels is None else (self.labels, self.labels + contents)
        )


@dataclass(frozen=True)
class Reader:
    scope: Scope
    codes: dict[str, str]  # of the covariates, by name
    cluster: list[str]
    eligible: list[str]
    covariates: list[Covariate]
    with_size: bool = False

    @staticmethod
    def of(df: Any, roles: Roles, rows: Ints, with_size: bool) -> "Reader":
        """One that codes covariates as these `rows` of the frame have them."""
        scope, terms = roles.scope, roles["covariates"]
        if not terms:
            raise QiniError(
                "A score is learned from covariates, and none is named. Add what was known of each "
                'unit beforehand: "booked ~ treat(badge) + cluster(search) + price + stars".'
            )
        codes = [found[1] if (found := _AS_LEVELS.fullmatch(term)) else term for term in terms]
        used = aliases_in(" ".join(codes + roles["cluster"] + roles["eligible"]))
        if arrays := [scope.written(alias) for alias in used if alias in scope.values]:
            raise QiniError(f"New rows will not have the array {arrays[0]!r}. Make it a column.")
        raw = scope.read(df, used)
        covariates = []
        for term, code in zip(terms, codes, strict=True):
            column = None if TIMES in code else evaluate(code, raw, scope)
            if column is None or uses_other_rows(code, raw, scope, column):
                raise QiniError(
                    f"`{scope.written(term.replace(TIMES, ':'))}` is not a column, nor worked out "
                    "from each row alone. Name the plain columns: the default model finds "
                    "interactions and curves by itself. For another, make a column or a Pipeline."
                )
            covariates.append(Covariate.of(scope.written(code), column.take(rows), term != code))
        named = {c.name: code for c, code in zip(covariates, codes, strict=True)}
        kept = scope.for_new_rows(codes + roles["cluster"] + roles["eligible"])
        kept = replace(kept, values={}, cautions=[])
        return Reader(kept, named, roles["cluster"], roles["eligible"], covariates, with_size)

    @property
    def _all_codes(self) -> list[str]:
        return [*self.codes.values(), *self.cluster, *self.eligible]

    def __getstate__(self) -> dict[str, Any]:
        if lost := self.scope.unsavable(self._all_codes):
            warn(
                [
                    f"The formula uses {listing(lost)}, which cannot be pickled, so the saved "
                    "model will not be able to predict. Define it with def at the top of a module, "
                    "or make a column with it, and learn again."
                ]
            )
        return vars(self)

    def __deepcopy__(self, memo: Any) -> "Reader":
        return self  # it never changes, and a copy by pickling could lose a function

    def _columns(self, df: Any) -> tuple[dict[str, Column], list[Caution]]:
        scope, codes = replace(self.scope, cautions=[]), self._all_codes
        used, known = aliases_in(" ".join(codes)), header(df)
        if absent := [scope.columns[a] for a in used if not has_column(known, scope.columns[a])]:
            why = ", and the cluster, as a unit's score depends on those beside it"
            raise QiniError(
                f"The model needs {listing(absent)}, which these rows lack. It reads its "
                f"covariates{why * bool(self.cluster)}."
            )
        raw = scope.read(df, used)
        cautions = list(scope.cautions)  # a few new rows may well lack a value that is looked up
        return {code: evaluate(code, raw, scope) for code in codes}, cautions

    def read(self, df: Any, rows: Ints | None = None) -> Units:
        """Some rows; by default, those that are eligible and have a cluster."""
        columns, cautions = self._columns(df)
        may = np.ones(len(next(iter(columns.values())).values), bool)
        for code in self.cluster + self.eligible:
            may &= True if columns[code].missing is None else ~np.asarray(columns[code].missing)
        for code in self.eligible if may.any() else []:
            may[may] = read_eligible(columns[code].take(may))
        if not may.any():
            raise QiniError("No row is eligible and has a cluster, so there is none to score.")
        if rows is not None or not may.all():
            columns = {code: c.take(may if rows is None else rows) for code, c in columns.items()}
        coded = {c.name: c.coded(columns[self.codes[c.name]]) for c in self.covariates}
        cautions += [own.caution for own in coded.values() if own.caution]
        index = df.index if header(df) is df else pd.RangeIndex(len(may))
        index = index[may if rows is None else rows]
        cluster, labels = np.arange(len(index)), None
        if self.cluster:
            cluster = code_clusters([columns[code] for code in self.cluster])[0]
            one_row = np.empty(cluster.max() + 1, np.intp)
            one_row[cluster] = np.arange(len(cluster))
            keys = [columns[code].take(one_row).written() for code in self.cluster]
            labels = np.floor(2**40 * label_draws(keys, 0, 0))
        if self.with_size:
            coded[SIZE] = Coded({SIZE: np.bincount(cluster)[cluster]}, None, None)
        return Units(Features.of(coded), cluster, labels, may, index, cautions)


# Knowing again the rows that a model learned from, so that it is never judged on them.
#
# Labels and covariates alone cannot tell: rows may look alike, and a later trial may use the same
# units. But only the same experiment has the same luck of the draw.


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
