"""Which design could have drawn these treated counts, and how to declare it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qinikit._arrays import Floats
from qinikit._inputs.experiment import Names
from qinikit.designs._counts import Counts
from qinikit.designs._design import Coins, Design, Holdout, Saturation, WholeClusters
from qinikit.designs._tally import UNKNOWN, CountTable, Recognised, check_counts, impossible

#: Stricter than for a declared design, as shares that were fitted to the counts fit them too well.
_MAX_FITTED_SCATTER = 0.3
#: A design is offered only if no check gives it a smaller p-value than this.
_MIN_P_VALUE = 0.002
_MAX_SHARES, _MAX_COUNTS = 5, 11
#: Clusters count as treated whole, with some slips, while at most this share of them is mixed.
_MAX_MIXED_SHARE = 0.1


def recognise(tally: CountTable, names: Names) -> Recognised | None:
    """The simplest design that could have given these counts."""
    tally = replace(tally, stratum=0 * tally.stratum, share=np.full(len(tally.k), UNKNOWN))
    if mostly_whole := _mostly_whole(tally, names):
        return mostly_whole
    design = next((design for design in _candidates(tally) if _fits(tally, design)), None)
    if design is None:
        return None
    call = f"design=qinikit.designs.{design!r}"
    if isinstance(design, Coins):
        p = f"{design.shares[0]:g}"
        looks_like, advice = (
            f"a coin of {p} for each unit",
            f"If each unit had that coin, pass propensity={p}.",
        )
    elif isinstance(design, WholeClusters):
        clusters = f"{tally.n.sum():,.0f} clusters of {names.cluster!r}"
        looks_like = f"whole clusters: all {clusters} are all treated or all untreated"
        advice = f"Pass {call}, which gives the gain of treating all."
    elif isinstance(design, Counts) and len(design.chances) > 1:
        looks_like = (
            f"a count of {design._counts[0]} to {design._max_treated} that each cluster drew"
        )
        advice = (
            f"If the clusters drew their counts at random, pass {call}, and "
            f"slots={design._max_treated} for a curve of the top few of each."
        )
    elif len(design.chances) == 1:
        which = f"about {design.shares[0]:.0%}" if design.shares else design._max_treated
        looks_like = f"a fixed number in each cluster, {which} of its units"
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


def _mostly_whole(tally: CountTable, names: Names) -> Recognised | None:
    """An A/B test by cluster, in which a few clusters were shown both arms."""
    several = tally.where(tally.size > 1)
    untreated, treated = (several.n @ (several.k == k) for k in (0, several.size))
    mixed = several.n @ ((several.k > 0) & (several.k < several.size))
    if not 0 < mixed <= min(_MAX_MIXED_SHARE * several.n.sum(), min(untreated, treated) / 2):
        return None
    share = float(tally.n @ (tally.k / tally.size) / tally.n.sum())
    error = (share * (1 - share) / tally.n.sum()) ** 0.5
    near = (round(round(share / step) * step, 6) for step in (0.05, 0.01, 0.001))
    design = WholeClusters(
        next((p for p in near if 0 < p < 1 and abs(p - share) < 3 * error), share)
    )
    looks_like = (
        f"whole clusters, but for {mixed:,.0f} of the {tally.n.sum():,.0f} of {names.cluster!r}, "
        "which have both treated and untreated units"
    )
    advice = (
        "If each cluster drew one arm, give all its rows the arm that it was first assigned, as "
        '.groupby(...).transform("first") does on rows in the order of time, and pass '
        f"design=qinikit.designs.{design!r}."
    )
    return Recognised(design, looks_like, advice, fits_as_it_is=False)


def _fits(tally: CountTable, design: Design) -> bool:
    """Whether a design fits the counts with room to spare, so that no near miss is offered."""
    if impossible(tally, [design]).any():
        return False
    checks = check_counts(tally, [design], True, _MAX_FITTED_SCATTER)
    return all(check.p_value >= _MIN_P_VALUE for check in checks)


def _candidates(tally: CountTable) -> Iterator[Design]:
    """Designs that might fit, from the simplest up, each first with round numbers."""
    steps = (0.05, 0.01, 0.001, 0.0001)

    def rounded(value: float) -> list[float]:
        nearest = (round(round(value / step) * step, 6) for step in steps)
        return [x for x in dict.fromkeys(nearest) if 0 < x < 1]

    p = tally.treated_share
    # A round number must not pass where the observed share itself fails.
    if 0 < p < 1 and _fits(tally, Coins(p)):
        yield from map(Coins, rounded(p))
    if ((tally.k == 0) | (tally.k == tally.size)).all():
        yield from map(WholeClusters, rounded(tally.n @ (tally.k > 0) / tally.n.sum()))
        return
    if tally.scatter_ratio(np.full(len(tally.k), p))[0] < 0.8:
        yield from (Saturation([share], fixed=True) for share in rounded(p))
    (_, coin), (held, _) = _mixture(tally, np.array([0, p]), False)
    yield from (Holdout(h, x) for h in rounded(held) for x in rounded(coin))
    yield Saturation([0, 0.25, 0.5, 0.75, 1])
    yield from _counts(tally)
    observed = np.repeat(tally.k / tally.size, np.ceil(500 * tally.n / tally.n.sum()).astype(int))
    for n_shares in range(2, _MAX_SHARES + 1):
        start = np.quantile(observed, (np.arange(n_shares) + 0.5) / n_shares)
        start = 0.8 * start + 0.2 * (np.arange(n_shares) + 0.5) / n_shares
        for fixed in (True, False):
            shares, chances = _mixture(tally, start, fixed)
            for step in steps[:3]:
                near = [round(round(share / step) * step, 6) for share in shares]
                if len(set(near)) == n_shares and chances.min() > 0.002:
                    yield Saturation(near, fixed)
                    yield Saturation(dict(zip(near, chances.round(3), strict=True)), fixed)


def _counts(tally: CountTable) -> Iterator[Design]:
    """Counts that stop short of the larger clusters' sizes, and do not grow with them."""
    larger = tally.where(tally.size > tally.k.max())
    counts, index = np.unique(larger.k, return_inverse=True)
    if not (0 < len(counts) <= _MAX_COUNTS and counts[-1]):
        return
    chances, one_size = np.bincount(index, larger.n) / larger.n.sum(), not np.ptp(tally.size)
    # In clusters of one size a count is a share, and any counts fit: only 0, 1, 2, … is telling.
    if one_size and len(counts) != counts[-1] + 1:
        return
    yield Counts(counts.tolist())
    if chances.min() > 0.02:
        for digits in (2, 3):
            if abs(chances.round(digits).sum() - 1) < 0.0101:
                yield Counts(dict(zip(counts.tolist(), chances.round(digits), strict=True)))


def _mixture(tally: CountTable, shares: Floats, fixed: bool) -> tuple[Floats, Floats]:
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
