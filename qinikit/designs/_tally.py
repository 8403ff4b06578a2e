"""How many clusters had how many units treated, and whether a design could have drawn that."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from qinikit._arrays import Bools, Floats, Ints, Numbers
from qinikit._inputs.experiment import Experiment
from qinikit._partitions import summed
from qinikit.designs._assignment import cluster_strata
from qinikit.designs._design import Design, binomial, fixed_count

#: Every call runs several checks, and a failure costs the intervals. So an honest experiment must
#: very seldom trip one.
FALSE_ALARM_RATE = 0.0001
#: Counts pass as fixed while their variance about their targets is under this share of the variance
#: that coins would give.
MAX_SCATTER = 0.5
#: Fixed counts may shift the treated share by this much, and the share of pairs of units that
#: differ in treatment by this part of itself.
SHARE_TOLERANCE, PAIR_TOLERANCE = 0.03, 0.075
#: Stands for the share that a cluster drew, where no column gives it.
UNKNOWN = -1.0
#: The names of the checks that other code has to find.
INDEPENDENCE, SHARES_ARE_MET = "independence within clusters", "each share is met"
COUNTS_BY_SIZE, TREATED_SHARE = "counts by size", "treated share"

#: By (stratum, the share drawn, size, number treated): the effective number of clusters.
Counted = dict[tuple[int, float, int, int], float]


@dataclass(frozen=True)
class Check:
    name: str
    z: float
    seen: str
    #: Whether it leaves each unit's own chance intact, which is all that the naive estimator uses.
    spares_naive: bool = False
    advice: str = ""
    alarm: float = FALSE_ALARM_RATE

    @property
    def p_value(self) -> float:
        return math.erfc(abs(self.z) / math.sqrt(2))

    @property
    def fails(self) -> bool:
        return self.p_value < self.alarm


@dataclass(frozen=True)
class Recognised:
    """A design that the treatments do look like, that in words, and how to declare it."""

    design: Design
    looks_like: str
    advice: str
    fits_as_it_is: bool = True  # if not, the treatments must be mended before it is declared


@summed
def count(experiment: Experiment, strata: tuple[Any, ...]) -> Counted:
    n, stratum = experiment.n_clusters, cluster_strata(experiment, strata)
    shares, share = np.array([UNKNOWN]), np.zeros(n, np.intp)
    if experiment.saturation is not None:
        shares, share = np.unique(
            experiment.per_cluster(experiment.saturation), return_inverse=True
        )
    parts = (np.zeros(n, np.intp) if stratum is None else stratum, share)
    parts += (experiment.sizes, experiment.counts)  # type: ignore
    keys = np.zeros(n, np.int64)
    for part in parts:
        keys = keys * (int(part.max()) + 1) + part
    if keys.max() < 4 * n + 1_000:
        index = (np.cumsum(np.bincount(keys.astype(np.intp)) > 0) - 1)[keys]
    else:
        index = np.unique(keys, return_inverse=True)[1]
    any_one = np.empty(index.max() + 1, np.intp)
    any_one[index] = np.arange(n)
    sums = np.bincount(index, experiment.effective_weights).astype(float).tolist()
    g, s, size, k = (part[any_one].tolist() for part in parts)  # type: ignore
    return dict(zip(zip(g, shares[s].tolist(), size, k, strict=True), sums, strict=True))


@dataclass(frozen=True, eq=False)
class CountTable:
    """One row for each kind of cluster."""

    stratum: Ints
    share: Floats
    size: Ints
    k: Ints
    n: Floats

    @staticmethod
    def of(counted: Counted) -> "CountTable":
        keys = sorted(counted)
        return CountTable(*map(np.array, zip(*((*key, counted[key]) for key in keys), strict=True)))

    def where(self, keep: Bools) -> "CountTable":
        return CountTable(*(column[keep] for column in vars(self).values()))

    @property
    def treated_share(self) -> float:
        return float(self.n @ self.k / (self.n @ self.size))

    def scatter_ratio(self, share: Floats) -> tuple[float, float]:
        """The counts' variance about their targets over that of coins, and its standard error."""
        variance = self.size * share * (1 - share)
        misses = (self.k - fixed_count(share, self.size)) * (variance > 0)
        total = float(self.n @ variance)
        if not total:
            return 0.0, math.inf
        return float(self.n @ misses**2 / total), math.sqrt(2 * self.n @ variance**2) / total


def _sums(
    tally: CountTable,
    k: Ints,
    distributions: Sequence[tuple[Floats, Ints]],
    statistic: Callable[[Numbers, int], Numbers],
) -> Floats:
    """Each statistic's total over the clusters, with its mean and variance under the design."""
    sums = []
    for f, rows in distributions:
        values, n = statistic(np.arange(len(f)), len(f) - 1), tally.n[rows]
        mean = values @ f
        variance = np.maximum(values**2 @ f - mean**2, 0)
        sums.append([values[..., k[rows]] @ n, n.sum() * mean, n.sum() * variance])
    return np.sum(sums, axis=0)


def _z(seen: float, mean: float, variance: float) -> float:
    if abs(seen - mean) < 1e-7 * (1 + abs(mean)):
        return 0.0
    return (
        (seen - mean) / math.sqrt(variance) if variance > 1e-9 else math.copysign(99, seen - mean)
    )


def count_z(seen: float, mean: float, variance: float) -> float:
    """The z of a count of clusters, from its deviance, which holds even where few are expected."""
    if mean <= 0 or variance <= 0:
        return _z(seen, mean, 0)

    def deviance(o: float, e: float) -> float:
        return o * math.log(o / e) if o > 0 else 0.0

    trials = max(mean / max(1 - variance / mean, 1e-9), seen, mean * (1 + 1e-9))
    total = deviance(seen, mean) + deviance(trials - seen, trials - mean)
    return math.copysign(math.sqrt(max(2 * total, 0)), seen - mean)


def worst(checks: Sequence[Check]) -> list[Check]:
    """The most surprising of several checks, with Bonferroni's correction for their number."""
    if not checks:
        return []
    first = max(checks, key=lambda check: abs(check.z))
    p = min(1, first.p_value * len(checks))
    z = math.copysign(NormalDist().inv_cdf(p / 2), first.z) if p > 1e-300 else first.z
    return [Check(first.name, z, first.seen, first.spares_naive, first.advice)]


_SHARE_BINS = (
    "have nobody treated",
    *(f"have over {20 * i}% and up to {20 * i + 20}% treated, but not all" for i in range(5)),
    "are wholly treated",
)


def _share_bins(k: Numbers, size: int) -> Floats:
    bin_ = np.where(k == size, 6, -(-5 * k // size))
    return 1.0 * (bin_ == np.arange(7)[:, None])


def _mixed_pairs(k: Numbers, size: int) -> Floats:
    return 2 * k * (size - k) / max(size * (size - 1), 1)


def check_counts(
    tally: CountTable,
    designs: Sequence[Design],
    estimated: bool = False,
    max_scatter: float = MAX_SCATTER,
) -> list[Check]:
    """Test the numbers treated in the clusters against the design of each stratum.

    `estimated` says that the designs' probabilities were read from these data.
    """
    by_count = np.array([not design.shares for design in designs])[tally.stratum]
    if by_count.any():
        rest = [] if by_count.all() else check_counts(tally.where(~by_count), designs, estimated)
        return _drawn_counts(tally.where(by_count), designs) + rest
    fixed = np.array([design.fixed for design in designs])[tally.stratum]
    labelled = tally.share[0] != UNKNOWN
    share = tally.share if labelled else _nearest_shares(tally, designs)
    k = np.where(fixed, fixed_count(share, tally.size), tally.k)  # misses are tested below
    drawn = np.where(fixed, UNKNOWN, tally.share)  # a known share is conditioned on
    kinds: dict[tuple[int, float, int], list[int]] = {}
    for row, kind in enumerate(zip(tally.stratum, drawn, tally.size.tolist(), strict=True)):
        kinds.setdefault(kind, []).append(row)
    distribution = [
        (designs[g].count_chances(size) if p == UNKNOWN else binomial(size, p), np.array(rows))
        for (g, p, size), rows in kinds.items()
    ]

    checks = _arm_shares(tally, share, fixed, labelled)
    if not labelled:
        seen, mean, variance = _sums(tally, k, distribution, lambda k, size: k / size)
        n = tally.n.sum()
        text = f"clusters are {seen / n:.1%} treated on average, where {mean / n:.1%} is expected"
        checks.append(Check(TREATED_SHARE, _z(seen, mean, variance), text))
    elif not estimated:
        checks += _arm_sizes(tally, designs)
    if any(check.fails for check in checks):  # a wrong share would trip the rest too
        return checks
    if fixed.any():
        ratio, error = tally.where(fixed).scatter_ratio(share[fixed])
        text = f"the counts stray from their targets with {ratio:.2f} times the variance of coins"
        checks.append(Check("fixed counts", max(ratio / max_scatter - 1, 0) / error, text, True))
    seen, mean, variance = _sums(tally, tally.k, distribution, _mixed_pairs)
    slack = PAIR_TOLERANCE * mean * fixed.any()
    mixed = tally.n @ ((tally.k > 0) & (tally.k < tally.size))
    text = f"{mixed:,.0f} clusters hold both treated and untreated units, where none should"
    if mean > 0:
        text = (
            f"two units of a cluster differ in treatment {seen / mean:.2f} times as often "
            "as expected"
        )
    z = _z(seen, np.clip(seen, mean - slack, mean + slack), variance + fixed.any() * mean / 4)
    checks.append(Check("mixing within clusters", z, text, True))
    counts = zip(_SHARE_BINS, _sums(tally, k, distribution, _share_bins).T, strict=True)
    return checks + worst(
        [
            Check(
                "spread of the shares",
                count_z(*sums),
                f"{sums[0]:,.0f} clusters {text}, where {sums[1]:,.1f} are expected",
                True,
            )
            for text, sums in counts
        ]
    )


def _drawn_counts(tally: CountTable, designs: Sequence[Design]) -> list[Check]:
    """Under `Counts`: each count must come up as often as it should, whatever the size."""
    sums = np.zeros((3, tally.size.max() + 1))
    trend, middle = np.zeros(2), tally.n @ tally.size / tally.n.sum()
    for g, size in sorted(set(zip(tally.stratum.tolist(), tally.size.tolist(), strict=True))):
        of_size = tally.where((tally.stratum == g) & (tally.size == size))
        f, k, n = designs[g].count_chances(size), np.arange(size + 1), of_size.n.sum()
        moments = np.array([np.bincount(of_size.k, of_size.n, size + 1), n * f, n * f * (1 - f)])
        sums[:, : size + 1] += moments
        surplus, variance = of_size.n @ of_size.k - n * f @ k, n * (f @ k**2 - (f @ k) ** 2)
        trend += (size - middle) * surplus, (size - middle) ** 2 * variance
    each = [
        Check(
            "chances of the counts",
            count_z(seen, mean, variance),
            f"{seen:,.0f} clusters have {k} treated, where {mean:,.1f} are expected",
        )
        for k, (seen, mean, variance) in enumerate(sums.T)
        if seen or mean
    ]
    z = _z(trend[0], 0, trend[1])
    text = f"larger clusters have {'more' if z > 0 else 'fewer'} units treated than they should"
    return [*worst(each), Check(COUNTS_BY_SIZE, z, text)]


def impossible(tally: CountTable, designs: Sequence[Design]) -> Bools:
    """The kinds of cluster with a count that their `Counts` design cannot give."""
    kinds = zip(tally.stratum.tolist(), tally.size.tolist(), tally.k.tolist(), strict=True)
    return np.array(
        [not (designs[g].shares or designs[g].count_chances(size)[k]) for g, size, k in kinds]
    )


def scatter(tally: CountTable, designs: Sequence[Design]) -> float:
    """The variance of the fixed counts about their targets, as a share of that of coins."""
    fixed = np.array([design.fixed and bool(design.shares) for design in designs])[tally.stratum]
    share = tally.share if tally.share[0] != UNKNOWN else _nearest_shares(tally, designs)
    return round(tally.where(fixed).scatter_ratio(share[fixed])[0], 6)


def _nearest_shares(tally: CountTable, designs: Sequence[Design]) -> Floats:
    shares = np.zeros(len(tally.k))
    for g, design in enumerate(designs):
        if not design.shares:
            continue
        in_stratum, options = tally.stratum == g, np.array(design.shares)
        size, k = tally.size[in_stratum, None], tally.k[in_stratum, None]
        distance = np.abs(k - fixed_count(options, size)) + 0.1 * np.abs(k / size - options)
        distance += 1e9 * (
            np.isin(options, (0, 1)) & (k != options * size)
        )  # none and all are exact
        shares[in_stratum] = options[distance.argmin(axis=1)]
    return shares


def _arm_shares(tally: CountTable, share: Floats, fixed: Bools, labelled: bool) -> list[Check]:
    checks = []
    for value in np.unique(share[fixed | labelled]).tolist():
        in_arm = (share == value) & (fixed | labelled)
        arm = tally.where(in_arm)
        target = arm.n @ np.where(fixed[in_arm], fixed_count(value, arm.size), value * arm.size)
        units, treated = float(arm.n @ arm.size), float(arm.n @ arm.k)
        slack = SHARE_TOLERANCE * units * (fixed[in_arm].any() and 0 < value < 1)
        mean = float(np.clip(treated, target - slack, target + slack))
        text = f"the clusters of the share {value:g} are {treated / units:.1%} treated"
        if value in (0, 1):
            arms = ("untreated", "treated") if value else ("treated", "untreated")
            text = (
                f"{abs(treated - target):,.0f} units are {arms[0]} in clusters of the share "
                f"{value:g}, where all should be {arms[1]}"
            )
        z = count_z(treated, mean, mean * (1 - mean / units))
        checks.append(Check(SHARES_ARE_MET, z, text))
    return worst(checks)


def _arm_sizes(tally: CountTable, designs: Sequence[Design]) -> list[Check]:
    checks = []
    for g, design in enumerate(designs):
        n = tally.n @ (tally.stratum == g)
        for share, chance in zip(design.shares, design.chances, strict=True):
            seen = tally.n @ ((tally.stratum == g) & np.isclose(tally.share, share, atol=1e-6))
            text = (
                f"{seen:,.0f} clusters drew the share {share:g}, where {n * chance:,.1f} are "
                "expected"
            )
            z = count_z(seen, n * chance, n * chance * (1 - chance))
            advice = "Leave design= out, to read the chances from the saturation column."
            checks.append(Check("chances of the shares", z, text, advice=advice))
    return worst(checks)
