"""Telling a survey's code for a missing answer, such as -9 or 999, from a real amount."""

import math
import re

import numpy as np

from qinikit._arrays import Bools, Numbers

_CODE = re.compile(r"-[1-6]|-?(9*[7-9]|9+[56]|66+|77+|88+|99+\.9+)")
#: The ends of the integer types, which databases and sensors write for no value.
_TYPE_LIMITS = frozenset({255, 32_767, -32_768, 65_535, 2**31 - 1, -(2**31), 2**32 - 1})
#: From here on, a code is unlikely to be a price, and need not be as far from the other amounts.
_MIN_LONG_CODE = 99_995
#: With more distinct values than this, a column is an amount, and not a list of a few prices.
_MAX_LISTED_VALUES = 20
#: The largest chance that a thinning tail skips the values between the rest and the code.
_MAX_CHANCE_OF_A_GAP = 1e-5


def is_code(value: float) -> bool:
    return float(value) in _TYPE_LIMITS or bool(_CODE.fullmatch(f"{value:.12g}"))


def stray_codes(values: Numbers, treated: Bools | None) -> list[float]:
    """The codes at either end of a column that stand apart from all its other values."""
    if not (is_code(values.min()) or is_code(values.max())):
        return []
    levels, counts = np.unique(values, return_counts=True)
    n_low = _leading([level < 0 and is_code(level) for level in levels[:9]])
    n_high = _leading([level > 0 and is_code(level) for level in levels[:-10:-1]])
    # A scale of 0 to 9 ends in values that could be codes, so try the most codes first.
    splits = [(low, high) for low in range(n_low + 1) for high in range(n_high + 1)]
    for low, high in sorted(splits[1:], key=sum, reverse=True):
        end = len(levels) - high
        rest = levels[low:end].astype(float)
        if len(rest) < 2 or 2 * counts[low:end].sum() < len(values):
            continue
        below = not low or _apart(rest, rest[0] - levels[low - 1], counts[:low].sum())
        if not below and len(rest) > _MAX_LISTED_VALUES and rest[0] >= 0:
            # An amount is never negative. A profit is, by the cost, but only where it was treated.
            untreated = values if treated is None else values[~treated]
            runs_on = levels[low - 1] == -1 and rest[0] == 0 and rest[1] == 1
            below = bool(np.count_nonzero(untreated < 0) > 1 and not runs_on)
        if below and (not high or _apart(rest, levels[end] - rest[-1], counts[end:].sum())):
            strays = np.append(levels[:low], levels[end:]).tolist()
            return [int(code) if code == int(code) else code for code in strays]
    return []


def _leading(flags: list[bool]) -> int:
    return [*flags, False].index(False)


def _apart(rest: Numbers, gap: float, count: int) -> bool:
    """Whether `count` rows, that far beyond the other values, are no part of their tail."""
    span, is_scale = rest[-1] - rest[0], (np.diff(rest[:3]) == 1).all() and not (rest % 1).any()
    if not (is_scale or len(rest) > _MAX_LISTED_VALUES):
        return False
    far = gap >= (
        span / 4 if is_scale or (rest[-1] + gap >= _MIN_LONG_CODE and count > 4) else 2 * span
    )
    # If the tail thins out, each row would as soon have taken any of the values that were skipped.
    return bool(far and gap > 1 and -count * math.log(gap) < math.log(_MAX_CHANCE_OF_A_GAP))
