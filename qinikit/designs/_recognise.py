"""What an assignment looks like, when it is not what was declared."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qinikit._inputs.experiment import Names
from qinikit._types import Floats
from qinikit.designs._design import Coins, Design, Holdout, Saturation, WholeClusters
from qinikit.designs._tally import UNKNOWN, Recognised, Tally, check_counts

#: Stricter than for a declared design, as shares that were fitted to the counts flatter them.
_LOOSEST = 0.3
_MOST_SHARES = 5


def recognise(tally: Tally, names: Names) -> Recognised | None:
    """The simplest design that could have given these counts."""
    tally = replace(tally, stratum=0 * tally.stratum, share=np.full(len(tally.k), UNKNOWN))
    design = next((design for design in _candidates(tally) if _fits(tally, design)), None)
    if design is None:
        return None
    call = f"design=qinikit.designs.{design!r}"
    if isinstance(design, Coins):
        p = f"{design.shares[0]:g}"
        looks_like, advice = f"a coin of {p} for each unit", f"If it was, pass propensity={p}."
    elif isinstance(design, WholeClusters):
        clusters = f"{tally.n.sum():,.0f} clusters of {names.cluster!r}"
        looks_like = f"whole clusters: all {clusters} are all treated or all untreated"
        advice = f"Pass {call}, which gives the gain of treating all."
    elif len(design.shares) == 1:
        looks_like = f"a fixed number in each cluster, about {design.shares[0]:.0%} of its units"
        advice = (
            f"One fixed share cannot show how units affect each other. Use {names.naive_call}, "
            "which assumes that they do not. To test that, let each cluster draw its share."
        )
    else:
        looks_like = f"{len(design.shares)} treated shares that differ by cluster"
        if isinstance(design, Holdout):
            looks_like = "a holdout of wholly untreated clusters"
        advice = (
            "If the chance depended on the period, as in a ramp-up, or on the kind of cluster, "
            f"pass {'finer strata' if names.strata else 'strata='} or a propensity column. Only if "
            f"the clusters drew their shares at random, pass {call} or, better, the column of "
            "shares as saturation=."
        )
    return Recognised(design, looks_like, advice)


def _fits(tally: Tally, design: Design) -> bool:
    """With room to spare, or a near miss would be offered."""
    return all(check.p_value >= 0.002 for check in check_counts(tally, [design], True, _LOOSEST))


def _candidates(tally: Tally) -> Iterator[Design]:
    """From the simplest design up, each first with round numbers."""
    steps = (0.05, 0.01, 0.001, 0.0001)

    def rounded(value: float) -> list[float]:
        found = (round(round(value / step) * step, 6) for step in steps)
        return [x for x in dict.fromkeys(found) if 0 < x < 1]

    p = tally.treated_share
    # A round number must not pass where the observed share itself fails.
    if 0 < p < 1 and _fits(tally, Coins(p)):
        yield from map(Coins, rounded(p))
    if ((tally.k == 0) | (tally.k == tally.size)).all():
        yield from map(WholeClusters, rounded(tally.n @ (tally.k > 0) / tally.n.sum()))
        return
    if tally.looseness(np.full(len(tally.k), p))[0] < 0.8:
        yield from (Saturation([share], fixed=True) for share in rounded(p))
    (_, coin), (held, _) = _mixture(tally, np.array([0, p]), False)
    yield from (Holdout(h, x) for h in rounded(held) for x in rounded(coin))
    yield Saturation([0, 0.25, 0.5, 0.75, 1])
    observed = np.repeat(tally.k / tally.size, np.ceil(500 * tally.n / tally.n.sum()).astype(int))
    for count in range(2, _MOST_SHARES + 1):
        start = np.quantile(observed, (np.arange(count) + 0.5) / count)
        start = 0.8 * start + 0.2 * (np.arange(count) + 0.5) / count
        for fixed in (True, False):
            shares, chances = _mixture(tally, start, fixed)
            for step in steps[:3]:
                near = [round(round(share / step) * step, 6) for share in shares]
                if len(set(near)) == count and chances.min() > 0.002:
                    yield Saturation(near, fixed)
                    yield Saturation(dict(zip(near, chances.round(3), strict=True)), fixed)


def _mixture(tally: Tally, shares: Floats, fixed: bool) -> tuple[Floats, Floats]:
    """Shares and their chances, by EM; for fixed counts each cluster goes to the nearest."""
    k, size = tally.k[:, None], tally.size[:, None]
    chances = np.full(len(shares), 1 / len(shares))
    for _ in range(20 if fixed else 500):
        p = np.clip(shares, 1e-300, 1 - 1e-16)
        fit = k * np.log(p) + (size - k) * np.log1p(-p) + np.log(chances + 1e-300)
        fit = -1e9 * np.abs(k / size - shares) if fixed else fit
        belongs = np.exp(fit - fit.max(axis=1, keepdims=True))
        belongs *= (tally.n / belongs.sum(axis=1))[:, None]
        chances = belongs.sum(axis=0) / tally.n.sum()
        shares = (belongs * k).sum(axis=0) / np.maximum((belongs * size).sum(axis=0), 1e-300)
    return shares, chances
