"""Covariates as numbers, coded in the same way when a model learns and when it predicts."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qinikit._errors import Caution, listing
from qinikit._frames.column import Column, floats_with_gaps, hold_numbers, plain_label
from qinikit._types import Floats, Numbers

_MOST_LEVELS = 50


def _numbers(column: Column) -> Floats:
    """Dates and durations are in days, and a gap is NaN."""
    labels = column.labels
    if labels is not None and _are_times(labels):
        labels = np.array([getattr(label, "start_time", label) for label in labels])
        if isinstance(labels[0], datetime.timedelta | np.timedelta64):
            spans = pd.to_timedelta(labels)
        else:
            spans = pd.to_datetime(labels, utc=True) - pd.Timestamp(0, tz="UTC")
        days = np.asarray(spans / pd.Timedelta(days=1))
        column = replace(column, values=days[column.values], labels=None)
    return floats_with_gaps(column, np.nan)


def _are_times(labels: Numbers) -> bool:
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
    return all(isinstance(label, kinds) for label in labels)


def _levels(column: Column) -> pd.Categorical:
    """As plain text, so that 3, 3.0 and "3" are one level."""
    codes, used = pd.factorize(column.values, use_na_sentinel=False)
    used = used if column.labels is None else column.labels[used]
    texts = pd.Categorical([*(str(plain_label(label)) for label in used.tolist()), "(missing)"])
    return texts[codes if column.missing is None else np.where(column.missing, len(used), codes)]


@dataclass(frozen=True)
class Covariate:
    """A number, with its mean in any gap; or one column for each of the commonest levels."""

    name: str
    mean: float = 0.0
    has_gaps: bool = False
    levels: tuple[str, ...] = ()  # all that were seen, from the commonest

    @staticmethod
    def of(name: str, column: Column, as_levels: bool) -> "Covariate":
        labels = column.labels
        is_number = labels is None or _are_times(labels) or hold_numbers(labels)
        if as_levels or column.is_category or not is_number:
            counts = _levels(column).value_counts().sort_values(ascending=False, kind="stable")
            return Covariate(name, levels=tuple(counts.index[counts > 0]))
        values = _numbers(column)
        known = np.sort(values[~np.isnan(values)])  # so that the rows' order cannot round the mean
        return Covariate(name, float(known.mean()) if len(known) else 0.0, len(known) < len(values))

    def coded(self, column: Column) -> tuple[dict[str, Numbers], Caution | None]:
        """Its columns, and a caution about any value of a kind that the model has not seen."""
        if self.levels:
            found = _levels(column)
            new = found[~found.isin(self.levels)]
            columns = {f"{self.name}={v}": found == v for v in self.levels[:_MOST_LEVELS]}
            finding = (
                f"In {len(new):,} rows, {self.name!r} has a level that the model has not seen, "
                f"such as {listing(sorted(new.unique()), 3)}. They count as none of its levels."
            )
            return columns, Caution("new level", finding, about=self.name) if len(new) else None
        values = _numbers(column)
        gaps = np.isnan(values)
        columns = {self.name: np.where(gaps, self.mean, values)}
        if self.has_gaps:
            return columns | {f"{self.name} is missing": gaps}, None
        finding = (
            f"{self.name!r} is missing in {gaps.sum():,} rows, and never was when the model "
            f"learned. They are scored with its mean, {self.mean:.4g}."
        )
        return columns, Caution("new gap", finding, about=self.name) if gaps.any() else None


def feature_frame(
    covariates: list[Covariate], columns: Mapping[str, Column]
) -> tuple[pd.DataFrame, dict[str, list[str]], list[Caution]]:
    """The numeric frame; each covariate's columns in it; and cautions."""
    coded = {c.name: c.coded(columns[c.name]) for c in covariates}
    frame = pd.DataFrame({k: v for own, _ in coded.values() for k, v in own.items()}, dtype=float)
    groups = {name: list(own) for name, (own, _) in coded.items()}
    return frame, groups, [caution for _, caution in coded.values() if caution]
