"""A column of new rows, read as the kind that it was before. Files forget dates and categories."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs.columns import Column, floats_with_gaps, plain_label, to_column

Name = Literal["numbers", "text", "categories", "dates", "durations"]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[-+]\d\d:?\d\d)?)?")
_ZONE = re.compile(r":\d\d[\d.]*(Z|[-+]\d\d:?\d\d)$")


@dataclass(frozen=True)
class Kind:
    name: Name
    dtype: Any = None

    @staticmethod
    def of(column: Column) -> "Kind":
        dtype = None if column.series is None else column.series.dtype
        return Kind("categories" if column.is_category else held_in(column), dtype)


def held_in(column: Column) -> Name:
    """What its values are, whether or not they are stored as categories."""
    first = 0 if column.labels is None else column.labels[0]
    if isinstance(first, datetime.date | np.datetime64 | pd.Period):
        return "dates"
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return "durations"
    return "numbers" if pd.api.types.is_number(first) or pd.api.types.is_bool(first) else "text"


def spell_dates(labels: Any) -> bool:
    """Whether they are text such as 2024-01-31, in which day and month cannot be confused."""
    if not all(isinstance(x, str) and _ISO_DATE.fullmatch(x) for x in labels):
        return False
    return bool(pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce").notna().all())


def level_of(label: Any) -> str:
    """Text that stays the same through a file: 3, 3.0 and "3" are one level, as are equal dates."""
    if isinstance(label, datetime.date | np.datetime64) or (
        isinstance(label, str) and _ISO_DATE.fullmatch(label)
    ):
        try:
            time = pd.Timestamp(label)
        except ValueError:
            return str(label)
        return str(time.tz_convert(None) if time.tzinfo else time).removesuffix(" 00:00:00")
    plain = plain_label(label)
    if isinstance(plain, int | float):
        return str(plain)
    text = str(plain).casefold()
    return {"true": "1", "false": "0"}.get(text, text)


def changed(column: Column, was: str) -> QiniError:
    example = column.written()[0 if column.missing is None else np.argmin(column.missing)]
    example = example.item() if isinstance(example, np.generic) else example
    fix = {
        "dates": "Convert it with pd.to_datetime, and give the format, or the unit: JSON writes "
        'dates in unit="ms".',
        "durations": "Convert it with pd.to_timedelta, and give the unit.",
        "text": "Give the labels themselves, and not codes. To keep them, read the file with "
        "dtype=str.",
    }.get(was, "Give it as it was then.")
    return QiniError(
        f"Column {column.name} held {was} in the experiment, and now holds {held_in(column)}, such "
        f"as {example!r}. {fix}"
    )


def times(column: Column, kind: Name) -> pd.Index:
    """The labels as dates in UTC, or as durations. A bare number has no unit, and is refused."""
    labels, now = column.labels, held_in(column)
    if labels is None or now not in (kind, "text"):
        raise changed(column, kind)
    if any(isinstance(plain_label(label), int | float) for label in labels if type(label) is str):
        raise changed(column, kind)
    try:
        if kind == "durations":
            return pd.to_timedelta(labels)
        starts = [getattr(label, "start_time", label) for label in labels]
        return pd.to_datetime(starts, utc=True, format="ISO8601")
    except (ValueError, TypeError):
        raise changed(column, kind) from None


def conformed(column: Column, kind: Kind) -> tuple[Column, list[Caution]]:
    """The column as the kind that it was before, so that `day.dt.month` gives what it gave."""
    series, now = column.series, held_in(column)
    assert series is not None
    if series.dtype == kind.dtype and kind.name != "categories" and series.dtype != object:
        return column, []
    if column.missing is not None and column.missing.all():
        return column, []
    cautions: list[Caution] = []
    if kind.name == "categories":
        series, cautions = _in_categories(column, kind.dtype)
    elif kind.name in ("dates", "durations") and (now != kind.name or kind.dtype.kind in "mM"):
        series = _in_times(column, kind)
    elif kind.name == "numbers" and now == "text":
        series = pd.Series(floats_with_gaps(column, np.nan))
    elif now != kind.name:
        raise changed(column, kind.name)
    return replace(to_column(column.name, series), series=series), cautions


def _in_times(column: Column, kind: Kind) -> pd.Series:
    assert column.series is not None
    found, dtype = times(column, kind.name), kind.dtype
    if kind.name == "dates":
        assert column.labels is not None
        first, zone = column.labels[0], getattr(dtype, "tz", None)
        if zone and not (_ZONE.search(str(first)) or str(zone) == "UTC"):
            raise QiniError(
                f"Column {column.name} held dates in the time zone {zone}, and now has none. Say "
                "which they are in, with .dt.tz_localize(...)."
            )
        found = found.tz_convert(zone)
    series = pd.Series(found.take(column.values))
    series = series if column.missing is None else series.mask(column.missing)
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_period(dtype.freq)
    return series.astype(dtype) if dtype.kind in "mM" else series


def _in_categories(column: Column, dtype: Any) -> tuple[pd.Series, list[Caution]]:
    """New levels go last, so that the others keep their codes."""
    codes, used = pd.factorize(column.values)
    used = (used if column.labels is None else column.labels[used]).tolist()
    known = dtype.categories.tolist()
    places = {level_of(label): place for place, label in enumerate(known)}
    places |= {label: place for place, label in enumerate(known) if isinstance(label, str)}
    found = [places.get(label, places.get(level_of(label))) for label in used]
    new = [label for label, place in zip(used, found, strict=True) if place is None]
    was = held_in(Column("", codes, np.array(known, object)))
    if len(new) == len(used) and held_in(column) != was:
        raise changed(column, was)
    later = iter(range(len(known), len(known) + len(new)))
    codes = np.array([next(later) if place is None else place for place in found])[codes]
    codes = codes if column.missing is None else np.where(column.missing, -1, codes)
    finding = (
        f"{column.name} has categories that the experiment did not have, such as "
        f"{listing(new, 3)}. They are put after the others."
    )
    categories = pd.Index(known + new) if new else dtype.categories
    series = pd.Series(pd.Categorical.from_codes(codes, categories, dtype.ordered))
    return series, [Caution("new level", finding, about=column.name)] if new else []
