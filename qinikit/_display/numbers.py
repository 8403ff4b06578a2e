"""Numbers in the digits that their intervals support, and names as a sentence shows them."""

import math

from qinikit._core.intervals import Estimate


def code(name: str) -> str:
    """A column's name, marked as one."""
    return f"`{name.replace('`', '')}`"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def percent(share: float) -> str:
    """To three digits, or as many as keep it from reading as all."""
    digits = next(d for d in range(3, 18) if share >= 1 or float(f"{100 * share:.{d}g}") < 100)
    return f"{100 * share:.{digits}g}%" if share >= 1e-6 or not share else "under 0.0001%"


def number(value: float, beside: Estimate | None = None) -> str:
    """To the second digit of an interval's width, or else to three digits."""
    width = 0.0 if beside is None else beside.upper - beside.lower
    unit = width / 10 if 1e-9 * abs(value) < width < math.inf else abs(value) / 100
    if not 1e-12 < unit < 1e15:
        return f"{value + 0.0:.3g}"
    places = -math.floor(math.log10(unit))
    text = f"{round(value, places) + 0.0:,.{max(places, 0)}f}"
    return text if width > 0 or "." not in text else text.rstrip("0").removesuffix(".")


def two_digits(value: float) -> str:
    """A rough figure, such as 110 or 0.034."""
    return number(float(f"{value:.2g}"))


def end(value: float, of: Estimate) -> str:
    """An end of an interval. Which side of 0 it is on matters, so it is never rounded to 0."""
    text = number(value, of)
    if float(text.replace(",", "")) or abs(value) <= 1e-9 * (of.upper - of.lower):
        return text
    return number(float(f"{value:.1g}"))


def span(estimate: Estimate) -> str:
    return f"{end(estimate.lower, estimate)} to {end(estimate.upper, estimate)}"


def with_span(estimate: Estimate) -> str:
    """Such as "0.12 (0.05 to 0.19)". A figure that is known exactly stands alone."""
    if estimate.lower == estimate.upper:
        return number(estimate.estimate)
    return f"{number(estimate.estimate, estimate)} ({span(estimate)})"


def p_text(p_value: float) -> str:
    return "below 0.001" if p_value < 0.001 else f"{p_value:.2g}"


def interval(estimate: Estimate) -> str:
    return f"{100 * estimate.level:g}% confidence interval {span(estimate)}"
