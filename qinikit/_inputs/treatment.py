"""Reading a column as the arm that each unit was in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Bools, Ints, Numbers
from qinikit._errors import Caution, QiniError, listing
from qinikit._inputs.columns import Column, plain_label, spell

#: Labels that settle which arm is which, whatever the other arm is called.
_CONTROL = ("control", "untreated", "placebo", "holdout", "none", "no", "false", "0", "0.0")
_TREATED = ("treatment", "treated", "treat")
POLICY_OF_ARMS = (
    "For the gain of a policy of several arms, call df.qini with control= and "
    "score={arm: policy == arm} for each other arm, and read it with at(fraction=1)."
)
#: Ways to write no and yes.
_VOCABULARIES = (
    ({0}, {1}),
    ({"false"}, {"true"}),
    ({"no"}, {"yes"}),
    ({"f"}, {"t"}),
    ({"n"}, {"y"}),
    ({"control", "untreated"}, set(_TREATED)),
)


@dataclass(frozen=True)
class Arms:
    """The arms' labels as the data have them, by code. The control's is first."""

    labels: tuple[Any, ...]

    def code(self, label: Any, argument: str) -> int:
        if (code := _place(label, self.labels)) is not None:
            return code
        raise QiniError(
            f"{argument} names the arm {label!r}, which does not occur in the treatment. Its "
            f"labels are {listing(sorted(self.labels, key=str))}."
        )

    def has(self, label: Any) -> bool:
        return _place(label, self.labels) is not None

    def of(self, column: Column) -> Ints | Bools:
        if self.labels == (0, 1) and column.labels is None:
            return column.values == 1
        codes, labels = _coded(column)
        return np.array([self.code(label, "A row") for label in labels], np.intp)[codes]


def _place(label: Any, arms: Sequence[Any]) -> int | None:
    """The arm with that label. Of two arms, one may also be called by another word for it."""
    for read in (plain_label, spell) if len(arms) == 2 else (plain_label,):
        wanted = read(label)
        for place, arm in enumerate(map(read, arms)):
            if (np.isscalar(wanted) or type(arm) is type(wanted)) and arm == wanted:
                return place
    return None


def _one_yes_and_no(labels: Sequence[Any], treated: Any = None, control: Any = None) -> bool:
    """Whether the labels only spell two arms in several ways, as 1, "Yes" and "y" do.

    An arm that happens to be called "F" or "N" has no opposite beside it, and stays apart.
    """
    words = set(map(plain_label, labels))
    paired = [(no | yes) & words for no, yes in _VOCABULARIES if no & words and yes & words]
    known = set().union(*paired)
    initials = {word[0] for word in known if word in ("false", "true", "no", "yes", *_TREATED)}
    named = {plain_label(label) for label in (treated, control) if np.isscalar(label)} & words
    apart = len(named) == 2 and not any(named <= pair for pair in paired)
    return words <= known | initials and not apart


def _coded(column: Column) -> tuple[Numbers, list[Any]]:
    """Each row's code, and the labels as written."""
    if column.labels is not None:
        return column.values, list(column.labels)
    values = column.values
    if column.missing is not None and not column.missing.all():
        values = np.where(column.missing, values[np.argmin(column.missing)], values)
    codes, uniques = pd.factorize(values, use_na_sentinel=False)
    return codes, uniques.tolist()


def labels_in(column: Column) -> list[Any]:
    if column.labels is None and column.missing is None:
        ones = np.count_nonzero(column.values == 1)
        if 0 < ones == np.count_nonzero(column.values) < len(column.values):
            return [False, True] if column.values.dtype.kind == "b" else [0, 1]
    return _coded(column)[1]


def name_arms(name: str, labels: Sequence[Any], treated: Any, control: Any, many: bool) -> Arms:
    """Which label is which. `many` says that the scores name their own arms."""
    labels = sorted(labels, key=str)
    if labels == [0, 1] and treated is None and control is None:
        return Arms(tuple(labels))
    key = spell if not many and _one_yes_and_no(labels, treated, control) else plain_label
    arms = list({key(label): label for label in labels}.values())
    told = many or (treated is not None and control is not None)
    if len(arms) < 2 or (len(arms) > 2 and not told) or len(arms) > 100:
        fix = (
            "To evaluate one of them, pass treated= and control=. For several, pass control= and a "
            "dict of scores. If some labels are totals, units or a repeated header, drop their "
            "rows."
            if len(arms) > 2
            else "An experiment needs both treated and untreated units."
        )
        count = "only one arm" if len(arms) == 1 else f"{len(arms):,} arms"
        raise QiniError(f"The treatment {name} has {count}: {listing(labels)}. {fix}")

    def named(argument: str, label: Any) -> Any:
        if (place := _place(label, arms)) is not None:
            return arms[place]
        raise QiniError(
            f"{argument}={label!r} does not occur in {name}. Its labels are {listing(labels)}."
        )

    first = [] if treated is None else [named("treated", treated)]
    if control is not None:
        base = named("control", control)
    elif first and len(arms) == 2:
        base = next(arm for arm in arms if arm is not first[0])
    else:
        base = _plain_control(name, arms)
    if first and first[0] is base:
        raise QiniError(f"treated= and control= both name {base!r}. Name two different arms.")
    return Arms((base, *first, *(arm for arm in arms if not any(arm is x for x in (base, *first)))))


def names_a_control(label: Any) -> bool:
    return spell(label) == 0 or str(label).strip().casefold() in _CONTROL


def _plain_control(name: str, arms: list[Any]) -> Any:
    if {spell(arm) for arm in arms} == {0, 1}:
        return min(arms, key=spell)
    words = [str(arm).strip().casefold() for arm in arms]
    controls = [arm for arm, word in zip(arms, words, strict=True) if word in _CONTROL]
    others = [arm for arm, word in zip(arms, words, strict=True) if word not in _TREATED]
    negative = any(isinstance(spell(arm), int | float) and spell(arm) < 0 for arm in arms)
    if len(controls) == 1 and not negative:
        return controls[0]
    if len(arms) == 2 and len(others) == 1:
        return others[0]
    if len(arms) > 2:
        raise QiniError(f"The treatment {name} has the labels {listing(arms)}. Pass control=.")
    raise QiniError(
        f"The treatment {name} has the labels {listing(arms)}. Say which one means treated: "
        f"treated={arms[0]!r} or treated={arms[1]!r}."
    )


def pooled_control_cautions(term: str, source: Column, treated: Bools) -> list[Caution]:
    """A caution where `treat(arm == "A")` puts several other arms in the control."""
    codes, labels = _coded(source)
    key = spell if _one_yes_and_no(labels) else plain_label
    pooled = {key(labels[code]): labels[code] for code in np.unique(codes[~treated])}
    if len(labels) > 20 or len(pooled) < 2:
        return []
    counted = f"counts {listing(sorted(pooled.values(), key=str))} all as the control."
    advice = (
        f"If one of them is another treatment, pass the column {source.name} itself, with "
        "treated= and control=."
    )
    plain = f"The analysis {counted}"
    return [Caution("pooled control", f"`treat({term})` {counted}", advice, term, plain)]


def _yes_or_no(what: str, column: Column, meaning: str, fix: str) -> Bools:
    codes, labels = _coded(column)
    spelled = [spell(label) for label in labels]
    if not set(spelled) <= {0, 1}:
        raise QiniError(
            f"The {what} {column.name} must be 1 for units {meaning} and 0 for the rest, but has "
            f"{listing(labels, 4)}. {fix}"
        )
    return np.array(spelled, dtype=bool)[codes]


def read_policy(column: Column) -> Bools:
    fix = "Make one from a score with df[score] >= threshold."
    return _yes_or_no("policy", column, "to treat", fix)


def read_policy_in(arms: Arms, column: Column, of_arms: bool, is_test: bool) -> Bools:
    """A policy that gives each unit's arm, as `curve.policy` does; or 1 for the units to treat.

    `of_arms`: it bears the treatment's name. `is_test`: it is `s > 0` or the like.
    """
    if arms.labels == (0, 1) and column.labels is None and column.values.dtype == bool:
        return column.values
    codes, labels = _coded(column)
    own = [plain_label(arm) for arm in arms.labels]
    named = [own.index(key) if key in own else None for key in map(plain_label, labels)]
    flags = [spell(label) for label in labels]
    if set(named) - {None, 0, 1}:
        raise QiniError(
            f"The policy {column.name} gives the arms {listing(labels, 4)}, and this call judges "
            f"{arms.labels[1]!r} against {arms.labels[0]!r}. {POLICY_OF_ARMS}"
        )
    if None in named and not set(flags) <= {0, 1}:
        raise QiniError(
            f"The policy {column.name} must be 1 for units to treat and 0 for the rest, or give "
            f"each unit's arm ({listing(arms.labels[:2])}), but has {listing(labels, 4)}. Make one "
            "from a score with df[score] >= threshold."
        )
    is_flag, arms_are = (isinstance(x[0], bool | np.bool_) for x in (labels, arms.labels))
    if None in named or is_flag != arms_are or (is_flag and is_test and not of_arms):
        return read_policy(column)
    if set(flags) <= {0, 1} and flags != named and not of_arms:
        raise QiniError(
            f"The policy {column.name} can be read in two ways, as {arms.labels[0]!r} is the "
            "control's label and also a way to say whether to treat. Say which value means "
            f"treat: policy(p == {arms.labels[1]!r}) for a column p that curve.policy made, or "
            f"policy(p == {labels[flags.index(1)] if 1 in flags else 1!r}) if that marks the units "
            "to treat."
        )
    return np.array(named, dtype=bool)[codes]


def read_eligible(column: Column) -> Bools:
    fix = "Make it with a comparison, such as income < 500."
    return _yes_or_no("eligibility", column, "that can be treated", fix)
