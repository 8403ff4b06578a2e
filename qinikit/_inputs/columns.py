"""Finding one column, by its name or its values, and reading it as plain arrays."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._errors import QiniError, is_number, listing, nearest

EXACT_INTEGERS = 2**53
_WORDS = {
    **dict.fromkeys(["true", "yes", "y", "t", "treatment", "treated", "treat"], 1),
    **dict.fromkeys(["false", "no", "n", "f", "control", "untreated"], 0),
}
_DRESSED_NUMBER = re.compile(r"[-+−($€£¥\s]*\d[\d.,'\s]*[-)%$€£¥\s]*")
_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","'}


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
        # Stata's missing values .a to .z, as read_stata(convert_missing=True) gives them.
        coded = np.array([type(value).__name__ == "StataMissingValue" for value in series])
        if coded.any():
            return to_column(name, series.mask(coded))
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
    """A label's plain form, with words such as yes and no read as 1 and 0."""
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
    """A column as floats, with `fill` where a value is missing."""
    if column.missing is None:
        return floats(column)
    present = replace(column, values=np.where(column.missing, 0, column.values))
    return np.where(column.missing, fill, floats(present))


def floats(column: Column) -> Floats:
    return finite(column).astype(np.float64, copy=False)


def shares(column: Column) -> Floats:
    """A column as floats, where "25%" is read as 0.25."""

    def number(label: Any) -> Any:
        percent = isinstance(label, str) and label.strip().endswith("%")
        value = spell(label.strip()[:-1]) if percent else None
        return value / 100 if isinstance(value, int | float) else label

    if column.labels is None:
        return floats(column)
    return floats(replace(column, labels=np.array([number(x) for x in column.labels], object)))


def are_values(df: pd.DataFrame, given: Any) -> bool:
    if isinstance(given, list):
        numbers = len(given) > 1 and all(is_number(x) or isinstance(x, bool) for x in given)
        return numbers and not all(has_column(df, x) for x in given)
    if isinstance(given, pd.Index | pd.DataFrame | np.generic):
        return False
    return hasattr(given, "__array__")


def name_of(values: Any, role: str) -> str:
    name = getattr(values, "name", None)
    return str(name) if isinstance(name, Hashable) and name not in (None, "") else role


def aligned(values: Any, name: str, df: pd.DataFrame, by_index: bool) -> pd.Series:
    """One value for each row: a pandas Series by its index, and anything else by position."""
    if isinstance(values, pd.Series) and by_index and not values.index.equals(df.index):
        if not (values.index.is_unique and df.index.is_unique):
            raise QiniError(
                f"The Series {name!r} and the frame have different indexes with repeated labels, "
                "so their rows cannot be matched. If the order is the same, pass .to_numpy()."
            )
        absent = df.index[~df.index.isin(values.index)]
        if len(absent):
            raise QiniError(
                f"The Series {name!r} has no value for {len(absent):,} of the frame's {len(df):,} "
                f"rows, such as {listing(absent[:3].tolist())}. A Series is matched by its index; "
                "if its order is that of the rows, pass .to_numpy()."
            )
        return values.reindex(df.index)
    if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(df),):
        raise QiniError(
            f"The values given as {name!r} have the shape {values.shape}, and the frame has "
            f"{len(df):,} rows. Give one value for each row, or a column's name."
        )
    return pd.Series(values)


def has_column(df: pd.DataFrame, name: Any) -> bool:
    try:
        return not isinstance(name, bool) and name in df.columns
    except (TypeError, ValueError):
        return False


def lookalikes(df: pd.DataFrame, name: Any) -> list[Hashable]:
    """The columns whose name is this one up to case, outer spaces and a byte-order mark."""
    if not isinstance(name, str):
        return []
    wanted = _plain(name)
    return [column for column in df.columns if isinstance(column, str) and _plain(column) == wanted]


def _plain(name: str) -> str:
    return name.lstrip("\ufeff").strip().casefold()


def find(df: pd.DataFrame, name: Hashable) -> pd.Series:
    if not has_column(df, name):
        raise not_found(df, name)
    series = df[name]
    if isinstance(series, pd.DataFrame):
        if isinstance(df.columns, pd.MultiIndex):
            raise QiniError(f"{name!r} heads a group of columns. {_flatten(df)}")
        raise QiniError(
            f"The frame has {series.shape[1]} columns named {name!r}. Rename them, or keep "
            "the first with df.loc[:, ~df.columns.duplicated()]."
        )
    return series


def not_found(df: pd.DataFrame, name: Any) -> QiniError:
    if type(name).__name__ in ("Expr", "Expression"):
        return QiniError(
            f"{name} is an expression of another library. Pass a column's name, or add the "
            "expression to the frame as a column first."
        )
    return QiniError(f"There is no column {name!r}. {_cause(df, name)}")


def _cause(df: pd.DataFrame, name: Any) -> str:
    """The likeliest reason, most of them slips in pd.read_csv or pd.read_excel."""
    header = [str(column) for column in df.columns]
    wanted = str(name).strip().casefold()
    if name in df.index.names and name is not None:
        return "It is in the index: use df.reset_index()."
    if len(df.columns) and all(isinstance(column, tuple) for column in df.columns):
        return f"The header has several levels, as after groupby().agg(). {_flatten(df)}"
    if len(twins := lookalikes(df, name)) > 1:
        return f"It could be any of {listing(twins)}. Write the one that you mean exactly."
    if header and header[0].startswith(("ï»¿", "\ufeff")):
        return 'The header starts with a byte-order mark: read the file with encoding="utf-8-sig".'
    if header and (header[0].startswith(("ÿþ", "þÿ")) or "\0" in header[0]):
        return 'The file looks like UTF-16: read it with encoding="utf-16".'
    if header and header[0].startswith("sep="):
        return "The file's first line names its separator: read it with skiprows=1 and that sep=."
    for mark, code in _SEPARATORS.items():
        if any(mark in text and wanted in text.casefold() for text in header):
            decimal = ' (and decimal="," if numbers look like 1,5)' if mark == ";" else ""
            return f"The fields were read as one wide column: read it with sep={code}{decimal}."
    unnamed = sum(text.startswith("Unnamed:") for text in header)
    if header and (unnamed >= max(1, len(header) - 2) or _in_first_rows(df, wanted)):
        return (
            f"The columns are {listing(df.columns, 4)}, so a title or an empty row seems to stand "
            "above the header. Skip it with skiprows=1 (or more) in pd.read_csv or pd.read_excel."
        )
    return f"{nearest(name, df.columns)} The columns are {listing(df.columns, 12)}.".strip()


def _flatten(df: pd.DataFrame) -> str:
    names = ["_".join(map(str, column)).strip("_") for column in df.columns]
    return (
        'Flatten the header with df.columns = ["_".join(map(str, c)).strip("_") for c in '
        f"df.columns], which gives {listing(names, 6)}."
    )


def _in_first_rows(df: pd.DataFrame, wanted: str) -> bool:
    """Whether the real header was read as data. Only the wording of an error depends on it."""
    top = df.head(5)
    cells = [*top.to_numpy(dtype=object).ravel(), *top.index.to_frame().to_numpy().ravel()]
    return any(
        wanted in [part.strip() for part in cell.casefold().replace(";", ",").split(",")]
        for cell in cells
        if isinstance(cell, str)
    )
