"""What the names in a call stand for.

Every column and every quoted text is swapped for an alias before anything is parsed. So a column
may be called `class`, `uplift.hat` or `C`, a text may hold brackets, and no name is run as code.
"""

import importlib
import pickle
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import pandas as pd

from qinikit._arrays import Floats, Ints
from qinikit._errors import Caution, QiniError
from qinikit._inputs.columns import (
    Column,
    aligned,
    find,
    has_column,
    lookalikes,
    not_found,
    to_column,
)
from qinikit._inputs.kinds import Kind, conformed
from qinikit._inputs.libraries import fetch, header, need_positions

EXAMPLE = "bought ~ treat(treated) + score(score) + cluster(buyer)"
ALIAS = re.compile(r"_column\d+_")
_ANY_ALIAS = re.compile(r"_(?:column|text)\d+_")


def aliases_in(code: str) -> list[str]:
    return list(dict.fromkeys(ALIAS.findall(code)))


def source_key(alias: str) -> str:
    """The key of a frame's column that is kept beside an expression of it, for the screens."""
    return f"{alias} as it is"


def arithmetic_parts(code: str) -> list[str]:
    """The columns of a sum or product such as `price * bought`; none for any other code."""
    rest = ALIAS.sub("", code)
    return aliases_in(code) if re.fullmatch(r"(I\()?[-+*/()\d. ]+", rest) else []


def wrong(term: str, problem: str) -> QiniError:
    return QiniError(f"Cannot use `{term}` in the formula. {problem} A working example: {EXAMPLE}")


class NoRows(QiniError):
    def __init__(self, which: str = "") -> None:
        super().__init__(f"There are no rows{which}. Check how the frame was read and filtered.")


class Scorer(ABC):
    """A model that stands in for a score's column."""

    @property
    @abstractmethod
    def _arms(self) -> tuple[Any, ...]: ...

    @abstractmethod
    def _score(self, df: Any) -> tuple[Floats, list[Caution]]:
        """Scores by arm and row, and cautions."""

    @abstractmethod
    def _judged_on(self, df: Any, rows: Ints, treatment: Column, outcome: Column) -> list[Caution]:
        """Refuse these rows of the frame, whose two columns are given, if it learned from them."""


@dataclass(frozen=True)
class Predicted:
    model: Scorer
    arm: int
    as_policy: bool = False  # treat where the score is above 0


@dataclass
class Scope:
    columns: dict[str, Hashable] = field(default_factory=dict)  # the frame's, by alias
    values: dict[str, Any] = field(default_factory=dict)  # passed in place of a name, by alias
    shown: dict[str, str] = field(default_factory=dict)  # every alias as the user would write it
    objects: dict[str, Any] = field(default_factory=dict)  # functions, modules and constants
    renamed: dict[str, Hashable] = field(default_factory=dict)  # names that matched up to case
    cautions: list[Caution] = field(default_factory=list)
    across_rows: set[str] = field(default_factory=set)  # code that was seen to use other rows
    kinds: dict[str, Kind] = field(default_factory=dict)  # of the columns, as they were read
    settled: bool = False  # whether `kinds` are the experiment's, which new rows must match
    lost: tuple[str, ...] = ()  # the objects that could not be pickled

    def new_alias(self, shown: str) -> str:
        alias = f"_column{len(self.shown)}_"
        self.shown[alias] = shown
        return alias

    def alias(self, df: pd.DataFrame, name: Any) -> str:
        if not has_column(df, name):
            twins = lookalikes(df, name)
            if len(twins) != 1:
                raise not_found(df, name)
            self.renamed[name] = twins[0]
            name = twins[0]
        for alias, known in self.columns.items():
            if type(known) is type(name) and known == name:
                return alias
        alias = self.new_alias(str(name))
        self.columns[alias] = name
        return alias

    def text(self, value: str) -> str:
        alias = f"_text{len(self.shown)}_"
        self.shown[alias], self.objects[alias] = repr(value), value
        return alias

    def written(self, code: str) -> str:
        """The code with the user's names back in."""
        return _ANY_ALIAS.sub(lambda found: self.shown.get(found[0], found[0]), code)

    def read(self, df: Any, aliases: list[str] | None = None) -> dict[str, Column]:
        """The data behind some aliases, or behind all, each under the name that the user wrote."""
        names = {a: name for a, name in self.columns.items() if aliases is None or a in aliases}
        known = header(df)
        for name in names.values():
            find(known, name)
        frame = fetch(df, list(names.values()) or list(known.columns[:1]))
        found = {alias: find(frame, name) for alias, name in names.items()}
        scores: dict[Scorer, Floats] = {}
        for alias, values in self.values.items():
            if aliases is not None and alias not in aliases:
                continue
            need_positions(df, f"The array {self.shown[alias]!r}")
            if isinstance(values, Predicted):
                if values.model not in scores:
                    scores[values.model], cautions = values.model._score(df)
                    self.cautions += [new for new in cautions if new not in self.cautions]
                own = scores[values.model][values.arm]
                values = own > 0 if values.as_policy else own
            found[alias] = aligned(values, self.shown[alias], frame, by_index=frame is df)
        if not found or not len(frame):
            raise NoRows()
        columns = {
            alias: replace(
                to_column(repr(self.written(alias)), s), series=s.set_axis(range(len(s)))
            )
            for alias, s in found.items()
        }
        for alias in names:
            if not self.settled:
                self.kinds[alias] = Kind.of(columns[alias])
            elif alias in self.kinds:
                columns[alias], cautions = conformed(columns[alias], self.kinds[alias])
                self.cautions += cautions
        return columns

    def for_new_rows(self, codes: Iterable[str] = ()) -> "Scope":
        """The scope without its arrays, which belonged to these rows. A model can score other rows.

        A column in one of the expressions among `codes` will be read as the kind that it is here.
        """
        values = {a: x if isinstance(x, Predicted) else None for a, x in self.values.items()}
        kinds = {
            alias: kind
            for code in codes
            for alias in aliases_in(code)
            if alias != code and (kind := self.kinds.get(alias))
            if kind.name != "text" or "_text" in code or ".str" in code  # or it stood for numbers
        }
        return replace(self, values=values, kinds=kinds, settled=True)

    def unsavable(self, codes: Iterable[str] | None = None) -> list[str]:
        """The objects that cannot be pickled; of those that some codes use, or of all."""
        names = self.objects if codes is None else re.findall(r"\w+", " ".join(codes))
        return [
            name
            for name, thing in self.objects.items()
            if name in names and not isinstance(thing, ModuleType) and not _can_pickle(thing)
        ]

    def __getstate__(self) -> dict[str, Any]:
        """Modules go by name. What cannot be pickled is left out, as most uses never need it."""
        modules = {k: v.__name__ for k, v in self.objects.items() if isinstance(v, ModuleType)}
        lost = (*self.lost, *self.unsavable())
        objects = {k: v for k, v in self.objects.items() if k not in (*lost, *modules)}
        return vars(self) | {"objects": objects, "modules": modules, "lost": lost}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(name) for k, name in state.pop("modules").items()}
        vars(self).update(state | {"objects": state["objects"] | modules})


def _can_pickle(thing: Any) -> bool:
    try:
        pickle.dumps(thing)
    except Exception:
        return False
    return True
