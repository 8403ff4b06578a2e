"""One column, of any pandas dtype, as plain arrays; and reading it as numbers."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError
from qinikit._types import Bools, Floats, Ints, Numbers

EXACT_INTEGERS = 2**53

_WORDS = {
    **dict.fromkeys(["true", "yes", "y", "t", "treatment", "treated", "treat"], 1),
    **dict.fromkeys(["false", "no", "n", "f", "control", "untreated"], 0),
}
_DRESSED_NUMBER = re.compile(r"[-+−($€£¥\s]*\d[\d.,'\s]*[-)%$€£¥\s]*")


@dataclass(frozen=True)
class Column:
    """Either numbers, or codes into `labels`. Values at `missing` rows mean nothing."""

    name: str  # as messages show it
    values: Numbers  # (n_rows,)
    labels: Numbers | None = None
    missing: Bools | None = None  # None when nothing is missing
    is_category: bool = False  # by its dtype, even if the labels are numbers
    series: pd.Series | None = None  # as it came, for expressions; `take` leaves it behind

    def written(self) -> Numbers:
        """Each row's number or label."""
        return self.values if self.labels is None else self.labels[self.values]

    def take(self, keep: Bools | Ints) -> "Column":
        missing = None if self.missing is None else _if_any(self.missing[keep])
        if self.labels is None:
            return replace(self, values=self.values[keep], missing=missing, series=None)
        codes, used = pd.factorize(self.values[keep])
        return replace(self, values=codes, labels=self.labels[used], missing=missing, series=None)


def _if_any(mask: Bools) -> Bools | None:
    return mask if mask.any() else None


def to_column(name: str, series: pd.Series) -> Column:
    if series.dtype.kind in "biuf":
        if isinstance(series.dtype, np.dtype):
            values = series.to_numpy()
            missing = _if_any(np.isnan(values)) if values.dtype.kind == "f" else None
            return Column(name, values, missing=missing)
        if hasattr(series.dtype, "numpy_dtype"):  # nullable and Arrow
            filler = False if series.dtype.kind == "b" else 0
            values = series.to_numpy(series.dtype.numpy_dtype, na_value=filler)
            return Column(name, values, None, _if_any(series.isna().to_numpy() | np.isnan(values)))
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise QiniError(
            f"Column {name} holds lists or other nested values. Give each unit a row of its "
            "own, for example with df.explode()."
        ) from None
    labels = np.asarray(uniques, dtype=object)
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    blank = np.array([isinstance(label, str) and not label.strip() for label in labels] + [True])
    if blank[:-1].any() or codes.min() < 0:
        missing = blank[codes]
        # Missing rows borrow a real label, so that every code indexes one.
        present = codes[~missing]
        if not len(present):
            return Column(name, np.zeros(len(codes)), missing=missing)
        codes, used = pd.factorize(np.where(missing, present[0], codes))
        return Column(name, codes, labels[used], missing, is_category)
    return Column(name, codes, labels, None, is_category)


def spell(label: Any) -> Any:
    """As `plain_label`, with words such as yes and no as 1 and 0."""
    plain = plain_label(label)
    return _WORDS.get(plain, plain) if isinstance(plain, str) else plain


def plain_label(label: Any) -> Any:
    """A label as the number that it spells, or else as text without case or outer spaces."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, Decimal):
        label = str(label)
    if not isinstance(label, str):
        whole = isinstance(label, bool) or (isinstance(label, float) and label.is_integer())
        return int(label) if whole and abs(label) <= EXACT_INTEGERS else label
    text = label.strip().casefold()
    if "_" not in text and text != "nan":  # Python reads both as numbers; people do not
        for parse in (int, float):
            try:
                return plain_label(parse(text))
            except ValueError:
                pass
    return text


def exact_numbers(column: Column) -> Numbers:
    """A new float64 array; or an integer one, if a float would round a value."""
    values = column.values
    if column.labels is not None:
        return _label_numbers(column, column.labels)[values]
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) > EXACT_INTEGERS:
        return values.copy()
    return values.astype(np.float64)


class NotText(QiniError):
    """A column that should hold numbers has objects that are neither those nor text."""


def _label_numbers(column: Column, labels: Numbers) -> Numbers:
    spelled = [spell(label) for label in labels]
    for label, value in zip(labels, spelled, strict=True):
        if not isinstance(value, int | float):
            raise (QiniError if isinstance(label, str) else NotText)(
                f"Column {column.name} must hold numbers, but has {label!r}. {_number_fix(label)}"
            )
    if not any(isinstance(value, int) and abs(value) > EXACT_INTEGERS for value in spelled):
        return np.array(spelled, dtype=np.float64)
    if all(isinstance(value, int) for value in spelled):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(spelled) and max(spelled) <= np.iinfo(dtype).max:
                return np.array(spelled, dtype=dtype)
    raise QiniError(
        f"Column {column.name} has integers too large to hold exactly. Rescale it; a score can "
        'be replaced by its .rank(method="dense").'
    )


def _number_fix(label: Any) -> str:
    if not isinstance(label, str):
        return "Convert it to numbers first, for example to days or seconds."
    if re.fullmatch(r"\s*-?\d+,\d+([eE][-+]?\d+)?\s*", label):
        return (
            'For a decimal comma, read the file with decimal=","; '
            'for a thousands mark, with thousands=",".'
        )
    if re.search(r"\d", label) and not label.startswith("#"):  # not a spreadsheet's #DIV/0!
        return (
            "Remove currency signs, units and marks first, for example with "
            ".str.replace('$', ''), or read the file with thousands= and decimal=."
        )
    return (
        "If that stands for a missing value, read the file with na_values=. If it is a total "
        "or a repeated header, drop its row. If it is a category, recode it as a number."
    )


def hold_numbers(labels: Numbers) -> bool:
    """Whether the labels are numbers, or text that mostly tries to be, such as "1,5" or "$3"."""
    if all(isinstance(spell(label), int | float) for label in labels):
        return True
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(str(label))) for label in labels)
    return dressed == len(labels) or dressed > max(20, 0.9 * len(labels))


def finite(column: Column) -> Numbers:
    values = exact_numbers(column)
    if not np.isfinite(values).all():
        raise QiniError(
            f"Column {column.name} has {np.count_nonzero(~np.isfinite(values)):,} infinite or "
            "undefined values. Correct them, or make them missing with "
            '.replace([np.inf, -np.inf], np.nan) and pass missing="drop_rows".'
        )
    return values


def floats_with_gaps(column: Column, fill: float) -> Floats:
    """As `floats`, with `fill` where a value is missing."""
    if column.missing is None:
        return floats(column)
    present = replace(column, values=np.where(column.missing, 0, column.values))
    return np.where(column.missing, fill, floats(present))


def floats(column: Column) -> Floats:
    return finite(column).astype(np.float64, copy=False)


def shares(column: Column) -> Floats:
    """As `floats`, where "25%" is 0.25."""

    def number(label: Any) -> Any:
        percent = isinstance(label, str) and label.strip().endswith("%")
        value = spell(label.strip()[:-1]) if percent else None
        return value / 100 if isinstance(value, int | float) else label

    if column.labels is None:
        return floats(column)
    return floats(replace(column, labels=np.array([number(x) for x in column.labels], object)))
