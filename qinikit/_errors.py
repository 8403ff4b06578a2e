"""The package's errors, warnings and cautions, and the checks of a single argument."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class QiniError(ValueError):
    """Input that qinikit refuses. The message gives the cause and the fix."""


class QiniWarning(UserWarning):
    """A result that was computed, but should be read with care."""


class Unidentified(QiniError):
    """The design shows none of the policies that were asked for."""

    cause = ""  # what the design cannot show, for a call that words the refusal itself


@dataclass(frozen=True)
class Caution:
    """A finding that is a reason to read a result with care.

    Code decides by `kind`, `about` and `call`. The sentences are only ever shown: the analyst
    reads the finding and the advice, and a manager's report has the finding alone.
    """

    kind: str
    finding: str
    advice: str = ""
    about: str = ""  # the column or term, where one kind can be found in several
    plain: str = ""  # the finding for a manager, where `finding` has code or jargon
    #: The arguments of the call that the advice gives, if it gives one.
    call: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def for_manager(self) -> str:
        return self.plain or self.finding

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}".strip()


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and how far it is above the one that asks."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(messages: Iterable[Caution | str]) -> None:
    """Warn once for each distinct message, pointing at the user's own line."""
    for message in dict.fromkeys(map(str, messages)):
        warnings.warn(message, QiniWarning, stacklevel=caller()[1] + 1)


def listing(items: Iterable[Any], most: int = 8) -> str:
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def nearest(word: Any, options: Iterable[Any]) -> str:
    """A sentence that names the closest option, or nothing if none is close."""
    known = {str(option).strip().casefold(): option for option in options}
    close = difflib.get_close_matches(str(word).strip().casefold(), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    raise QiniError(
        f"{name}={value!r} is not known.{nearest(value, options)} "
        f"Choose from {listing(options, 40)}."
    )


def no_unknown(given: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise QiniError(
            f"There is no argument {unknown[0]!r} here.{nearest(unknown[0], known)} "
            f"The arguments are {', '.join(known)}."
        )


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int) -> int:
    if is_number(value) and math.isfinite(value) and value == int(value) and value >= least:
        return int(value)
    raise QiniError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def between(name: str, value: Any, low: float, high: float, ends: bool = True) -> float:
    """Check a finite number. `ends` says whether `low` and `high` themselves are allowed."""
    finite = is_number(value) and math.isfinite(value)
    if finite and (low <= value <= high if ends else low < value < high):
        return float(value)
    if high == math.inf:
        wanted = f"of at least {low:g}" if ends else f"above {low:g}"
    else:
        wanted = f"from {low:g} to {high:g}" if ends else f"strictly between {low:g} and {high:g}"
    percent = finite and high == 1 and 2 <= value <= 100
    hint = f" For {value:g}%, write {value / 100:g}." if percent else ""
    raise QiniError(f"{name} must be a number {wanted}, not {value!r}.{hint}")
