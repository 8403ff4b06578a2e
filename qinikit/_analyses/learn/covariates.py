"""Covariates as numbers, coded in the same way when a model learns and when it predicts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from qinikit._arrays import Floats, Ints, Numbers
from qinikit._errors import Caution, listing
from qinikit._inputs.columns import Column, floats_with_gaps, hold_numbers, plain_label
from qinikit._inputs.kinds import Name, changed, held_in, level_of, spell_dates, times

#: So many of a category's levels get a column each. All of them get an effect: see `levels`.
MOST_COLUMNS = 50
_MISSING = "(missing)"


def _numbers(column: Column, kind: Name) -> Floats:
    """Dates and durations are in days, and a gap is NaN."""
    if column.missing is not None and column.missing.all():
        return np.full(len(column.values), np.nan)
    if kind in ("dates", "durations"):
        spans = times(column, kind)
        spans = spans - pd.Timestamp(0, tz="UTC") if kind == "dates" else spans
        days = np.asarray(spans / pd.Timedelta(days=1))
        column = replace(column, values=days[column.values], labels=None)
    elif held_in(column) in ("dates", "durations"):
        raise changed(column, kind)
    return floats_with_gaps(column, np.nan)


def _levels(column: Column) -> pd.Categorical:
    codes, used = pd.factorize(column.values, use_na_sentinel=False)
    used = used if column.labels is None else column.labels[used]
    texts = pd.Categorical([*map(level_of, used.tolist()), _MISSING])
    return texts[codes if column.missing is None else np.where(column.missing, len(used), codes)]


@dataclass(frozen=True)
class Coded:
    columns: dict[str, Numbers]
    level: Ints | None  # each row's place among the covariate's levels, or −1
    caution: Caution | None


@dataclass(frozen=True, eq=False)
class Covariate:
    """A number, with its mean in any gap; or one column for each of the commonest levels."""

    name: str
    kind: Name  # what its values were
    mean: float = 0.0
    has_gaps: bool = False
    is_category: bool = False
    #: A category's, from the commonest; or whole numbers that repeat, as they may be ids.
    levels: pd.Index = field(default_factory=lambda: pd.Index([]))

    @staticmethod
    def of(name: str, column: Column, as_levels: bool) -> "Covariate":
        kind, labels = held_in(column), column.labels
        if kind == "text" and labels is not None:
            kind = "numbers" if hold_numbers(labels) else "dates" if spell_dates(labels) else kind
        if as_levels or column.is_category or kind == "text":
            counts = _levels(column).value_counts().sort_values(ascending=False, kind="stable")
            levels = pd.Index(list(counts.index[counts > 0]))
            return Covariate(name, kind, is_category=True, levels=levels)
        values = _numbers(column, kind)
        known = np.sort(values[~np.isnan(values)])  # so that the rows' order cannot round the mean
        if not len(known):
            return Covariate(name, kind, has_gaps=True)
        distinct = known[np.append(True, np.diff(known) > 0)]
        repeat = 1 < len(distinct) <= len(known) / 2 and (distinct == distinct.round()).all()
        levels = pd.Index(distinct if repeat else [])
        return Covariate(name, kind, float(known.mean()), len(known) < len(values), False, levels)

    def coded(self, column: Column) -> Coded:
        return self._as_levels(column) if self.is_category else self._as_number(column)

    def _as_levels(self, column: Column) -> Coded:
        found = _levels(column)
        level = self.levels.get_indexer(found.categories)[found.codes]
        columns = {f"{self.name}={v}": level == i for i, v in enumerate(self.levels[:MOST_COLUMNS])}
        new = found[level < 0]
        if not len(new):
            return Coded(columns, level, None)
        unseen, given = sorted(new.unique()), found != _MISSING
        if given.any() and (level[given] < 0).all() and self._other_kind(column):
            raise changed(column, self.kind)
        finding = (
            f"In {len(new):,} rows, {self.name!r} has a level that the model has not seen, "
            f"such as {listing(unseen, 3)}. They count as none of its levels."
        )
        return Coded(columns, level, Caution("new level", finding, about=self.name))

    def _other_kind(self, column: Column) -> bool:
        """Whether labels have become codes, say. But ids may be a mix of numbers and text."""
        now = held_in(column)
        mixed = now == "numbers" and any(not isinstance(plain_label(x), str) for x in self.levels)
        return now not in (self.kind, "text") and not mixed

    def _as_number(self, column: Column) -> Coded:
        values = _numbers(column, self.kind)
        gaps = np.isnan(values)
        level = self.levels.get_indexer(values) if len(self.levels) else None
        columns = {self.name: np.where(gaps, self.mean, values)}
        if self.has_gaps:
            return Coded(columns | {f"{self.name} is missing": gaps}, level, None)
        finding = (
            f"{self.name!r} is missing in {gaps.sum():,} rows, and never was when the model "
            "learned. They are scored with its mean."
        )
        caution = Caution("new gap", finding, about=self.name) if gaps.any() else None
        return Coded(columns, level, caution)


@dataclass(frozen=True, eq=False)
class Features:
    numbers: pd.DataFrame  # what a regressor is given
    levels: pd.DataFrame  # of the covariates that have levels
    groups: dict[str, list[str]]  # each covariate's columns among the numbers

    @staticmethod
    def of(coded: Mapping[str, Coded]) -> "Features":
        columns = {name: x for own in coded.values() for name, x in own.columns.items()}
        numbers = pd.DataFrame(columns, dtype=float)
        levels = {name: own.level for name, own in coded.items() if own.level is not None}
        groups = {name: list(own.columns) for name, own in coded.items()}
        return Features(numbers, pd.DataFrame(levels, numbers.index), groups)

    def take(self, rows: Ints) -> "Features":
        numbers, levels = (x.take(rows).reset_index(drop=True) for x in (self.numbers, self.levels))
        return Features(numbers, levels, self.groups)

    def with_one_of(self, other: "Features", name: str) -> "Features":
        """With the other's values of one covariate."""
        numbers = self.numbers.assign(**{k: other.numbers[k] for k in self.groups[name]})
        levels = {name: other.levels[name]} if name in self.levels else {}
        return Features(numbers, self.levels.assign(**levels), self.groups)
