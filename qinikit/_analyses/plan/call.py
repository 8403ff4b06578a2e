"""`plan`: from a description of the clusters, or from a pilot, to a `Plan`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analyses.plan.advice import DESIGNS, Plan, advise, best_row, reading_of
from qinikit._analyses.plan.errors import N_POINTS, Population, errors_under, row_of
from qinikit._arrays import Floats
from qinikit._core.analysis import scale_of
from qinikit._core.strata import is_small
from qinikit._display.numbers import two_digits
from qinikit._errors import QiniError, between, is_number, no_unknown, warn, whole
from qinikit._help import Columns, Level, Missing, Per, documented
from qinikit._inputs.clusters import code_clusters, one_per_cluster
from qinikit._inputs.columns import finite, floats
from qinikit._inputs.covariates import covariate_columns
from qinikit._inputs.folding import eligible_rows
from qinikit._inputs.request import Request
from qinikit._inputs.roles import check_covariates, name_roles
from qinikit._inputs.rows import complete_rows, named_rows
from qinikit._inputs.screening import Values, screen
from qinikit.designs._design import Design, as_design
from qinikit.designs._thresholds import Thresholds


@dataclass(frozen=True)
class Pilot:
    population: Population
    rows_each: float  # a cluster's mean number of rows
    can_gain: float  # the share of clusters that have an eligible unit
    #: Where the strata are pairs or small blocks: each total's variance within its stratum.
    paired_variance: Floats | None = None


def read_pilot(df: Any, request: Request, correlation: float) -> Pilot:
    roles = name_roles(df, request, "score", several=True)
    if not (len(roles["outcome"]) == 1 and roles["cluster"] and len(roles["score"]) <= 2):
        raise QiniError(
            'A pilot needs one outcome and the cluster, as in "y ~ cluster(c)", and at most two '
            "scores."
        )
    check_covariates(roles)
    if roles["unit"]:
        raise QiniError(
            "A plan does not support unit=. With listings randomised once, the error depends on "
            "how each is shown: assign a pilot with Coins, and read the interval of df.qini on it."
        )
    if roles["weights"]:
        warn(["A plan counts each of the pilot's clusters once, and leaves its weights out."])
    used = ("outcome", "cluster", "score", "covariates", "eligible", "strata")
    roles = replace(roles, specs={r: roles.specs[r] for r in used if r in roles.specs})
    rows = complete_rows(named_rows(df, roles), roles, request)
    cluster = code_clusters([rows.columns[code] for code in roles["cluster"]])[0]
    sizes, y = np.bincount(cluster), floats(rows.columns[rows.outcome])
    cautions = [*rows.cautions, *screen(Values(rows, roles, request, cluster, sizes, y))]
    for caution in (caution for caution in cautions if caution.kind == "repeated total"):
        raise QiniError(str(caution))
    warn(cautions)
    if request.outcome_per == "cluster":
        y /= sizes[cluster]
    y -= y.mean()
    totals = np.bincount(cluster, y).astype(float)
    variance, paired = totals**2, None
    to_bound = sizes.mean() * min(-(totals / sizes).min(), (totals / sizes).max())
    if not variance.max() > 1e-20 * np.square(y).sum() or not y.any():
        raise QiniError(
            "The pilot's clusters all have the same total, so it shows no spread. Pass sd=."
        )
    within, stratum = np.bincount(cluster, y * y).astype(float), None
    if roles["strata"]:
        codes = code_clusters([rows.columns[code] for code in roles["strata"]])[0]
        stratum = one_per_cluster(codes, cluster)
    predictors = np.zeros((len(sizes), 0))
    if rows.terms:  # as augmentation would predict a cluster's total, and each unit's outcome
        x = np.transpose(list(covariate_columns(rows.terms, rows.columns, roles.scope)[0].values()))
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)  # of units that are not eligible
        means = np.transpose([np.bincount(cluster, column) / sizes for column in x.T])
        predictors = np.column_stack([means, sizes])
        variance = _unexplained(totals, predictors)
        within = np.bincount(cluster, _unexplained(y, x)).astype(float)
    if stratum is not None:  # as the analysis would, by `_core/strata.py`
        count, both = (
            np.bincount(stratum)[stratum],
            pd.DataFrame(np.column_stack([totals, predictors])),
        )
        left = (both - both.groupby(stratum).transform("mean")).to_numpy()
        varying = left[:, 1:][:, left[:, 1:].std(axis=0) > 1e-9 * np.abs(predictors).max(axis=0)]
        squares = _unexplained(left[:, 0], varying) if varying.size else left[:, 0] ** 2
        in_stratum = np.where(count > 1, squares * count / np.maximum(count - 1, 1), variance)
        if is_small(count, len(sizes)).mean() > 0.5:
            paired = in_stratum
        else:
            variance = in_stratum
    may = eligible_rows(rows, roles) if roles["eligible"] else np.ones(len(y), bool)
    rows, units, scores = rows.take(may), np.bincount(cluster, may).astype(np.intp), None
    if roles["score"]:
        order = np.argsort(cluster[may], kind="stable")
        ranks = [
            pd.Series(finite(rows.columns[code])).rank().to_numpy()[order]
            for code in roles["score"]
        ]
        scores = np.array(ranks)
    some = units > 0
    fields = units[some], variance[some], within[some], scores, correlation, None, to_bound
    paired = None if paired is None else paired[some]
    return Pilot(Population(*fields), sizes.mean(), some.mean(), paired)


def _unexplained(y: Floats, x: Floats) -> Floats:
    """Squared residuals of least squares, scaled up to stand for those of new rows."""
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    fitted, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-8)
    if len(y) < 2 * (rank + 1):
        raise QiniError(
            f"The pilot has too few clusters for {rank:,} covariates. Leave some of them out."
        )
    return (y - x @ fitted) ** 2 * (len(y) + rank) / (len(y) - rank)


@documented()
def plan(
    pilot: pd.DataFrame | None = None,
    formula: str | None = None,
    *,
    sizes: int | Sequence[int] | None = None,
    mean: float | None = None,
    sd: float | None = None,
    n_clusters: int | None = None,
    precision: float | None = None,
    gap: float | None = None,
    correlation: float = 0.5,
    effect: float | None = None,
    designs: Sequence[Design] = DESIGNS,
    cluster: Columns = None,
    outcome: Hashable = None,
    score: Columns = None,
    outcome_per: Level = None,
    missing: Missing = Request.missing,
    level: float = Request.level,
    seed: int = Request.seed,
    covariates: Columns = None,
    eligible: Hashable = None,
    fraction: float | None = None,
    per: Per = "cluster",
    **misspelt: Any,
) -> Plan:
    """Before an experiment: which design, and how many clusters?

    Describe the clusters by `sizes` and by `mean` or `sd`, or else give a pilot frame.

    Parameters
    ----------
    pilot : DataFrame, optional
        Past rows, one for each unit. It needs no treatment. If the clusters will be paired or
        stratified, name that in the formula, as in ``y ~ cluster(village) + strata(pair)``.
    score : column name or list of two, optional
        The pilot's score, or two to compare. Without any, the units of a cluster are taken to
        score independently.
    sizes : int or list of ints
        The clusters' size, or a sample of their sizes.
    mean : float
        Of a cluster's *total* outcome: the chance that it is 1, or above 1 the mean of a count.
    sd : float
        The standard deviation of a cluster's total, for any other outcome.
    n_clusters : int, optional
        By default as many as the pilot or the list of sizes has, or else 10,000.
    precision : float, optional
        The half-width that you want of the intervals.
    fraction : float, optional
        The one policy that you care about. By default, errors are averaged along the curve.
    per : {"cluster", "unit"} or number
        The scale of `precision`, `gap`, `effect` and the errors.
    gap : float, optional
        A difference between two scores' areas that you want to detect four times in five.
    correlation : float
        Of those two scores, if the pilot does not hold them.
    effect : float, optional
        A guess at the gain of treating all, or twice its peak if the gain rises and then falls.
        By default it is a quarter of the totals' standard deviation, or half of a rare outcome's
        mean. The regression's error and margin grow with it, most under coins.
    designs : list of Design
        By default four that draw shares, and one trial of thresholds. If one is `Counts`, all are
        planned for the top k units of each cluster, up to its largest count.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import qinikit
    >>> qinikit.plan(sizes=11, mean=0.2, n_clusters=100_000).design
    Saturation([0, 0.25, 0.5, 0.75, 1])
    """
    no_unknown(misspelt, list(plan.__annotations__)[:-2])
    method = Request(level=level, seed=seed)
    if effect is not None:
        if not (is_number(effect) and math.isfinite(effect)):
            raise QiniError(
                f"effect must be one number, not {effect!r}. Give your guess at the gain "
                "of treating all, in the outcome's units, or leave it out."
            )
        effect = abs(float(effect))
    correlation = between("correlation", correlation, -1, 1)
    if pilot is None and (covariates is not None or eligible is not None):
        raise QiniError("covariates= and eligible= name a pilot's columns. Or give sizes= and sd=.")
    if pilot is None:
        population, basis = _described(sizes, mean, sd, correlation)
        rows_each, can_gain, paired = population.sizes.mean(), 1.0, None
    elif sizes is not None or mean is not None or sd is not None:
        raise QiniError("Give either a pilot frame, or sizes= with mean= or sd=, and not both.")
    else:
        roles = {"cluster": cluster, "outcome": outcome, "score": score, "formula": formula}
        roles |= {"outcome_per": outcome_per, "missing": missing, "covariates": covariates}
        request = Request.of(roles | {"eligible": eligible})
        seen = read_pilot(pilot, request, correlation)
        population, rows_each, can_gain = seen.population, seen.rows_each, seen.can_gain
        basis = "like those of the pilot, less what any covariates or strata explain"
        if (paired := seen.paired_variance) is not None:
            basis += " (small strata help only whole clusters, assigned with balance=True)"
    known = len(population.sizes) if pilot is not None or len(population.sizes) >= 30 else 10_000
    n = round(known / can_gain) if n_clusters is None else whole("n_clusters", n_clusters, 2)
    if n < 20:
        raise QiniError(
            f"With {n} clusters no design gives a usable curve. Pass a larger n_clusters=."
        )
    if per == "total":
        raise QiniError('A total grows with the experiment. Plan per="cluster", "unit" or 1000.')
    # Clusters with no eligible unit add nothing to a gain, nor to its variance.
    scale = scale_of(per, 1, rows_each)
    population = replace(
        population,
        variance=population.variance * can_gain * scale**2,
        within=population.within * can_gain * scale**2,
        guess=effect,
        distance_to_bound=population.distance_to_bound * scale,
    )
    point: Any = slice(None)
    if fraction is not None:
        fraction = between("fraction", fraction, 0.001, 1)
        place = N_POINTS - 1 if fraction == 1 else min(math.ceil(fraction * N_POINTS - 1e-9), 9) - 1
        population.fractions[place], point = fraction, slice(place, place + 1)
    targets = [
        x if x is None else between(name, x, 0, math.inf, False)
        for name, x in (("precision", precision), ("gap", gap))
    ]
    listed = list(designs) if isinstance(designs, list | tuple) else [designs]
    if designs is DESIGNS:
        tenths = {0: 0.2} | {step / 10: 0.08 for step in range(1, 11)}
        listed.append(Thresholds(tenths if fraction is None else [0, fraction]))
    offered = {repr(design): design for design in map(as_design, listed)}
    if not offered:
        raise QiniError("designs= is empty. Name at least one, or leave it out.")
    where = "along the curve" if fraction is None else f"at {100 * fraction:.3g}%"
    whole_gain, most = "Treating all", min(design._max_treated for design in offered.values())
    if by_slots := most < math.inf:
        if fraction is not None:
            raise QiniError(
                "Counts is planned for the top few units of each cluster. Leave fraction= out, and "
                "read each number of slots from to_frame()."
            )
        most = int(min(most, population.sizes.max()))
        population = population.by_slots(most)
        point = np.unique(population.fractions, return_index=True)[1]
        where, whole_gain = f"along the curve with slots={most}", "Filling every slot"

    rows, points = [], []
    for name, design in offered.items():
        clusters = population
        if paired is not None and set(design.shares) == {0, 1}:
            in_pairs = paired * can_gain * scale**2
            within = np.minimum(population.within, in_pairs)
            clusters = replace(population, variance=in_pairs, within=within)
        for estimator, at in errors_under(clusters, design, n, method, gap is not None).items():
            labels, found = {"design": name, "estimator": estimator}, at(n)
            rows.append(
                labels | row_of(estimator, found, n, at, point, *targets, by_slots=by_slots)
            )
            along = {"fraction": population.fractions, "se": found.se, "margin": found.margin}
            frame = pd.DataFrame(labels | along)
            points.append(frame.assign(slots=population.slots).iloc[point] if by_slots else frame)
    table = pd.DataFrame(rows)
    table["confirms"] = [isinstance(offered[name], Thresholds) for name in table["design"]]
    best = best_row(table, one_policy=fraction is not None)
    unit = f"per {per}" if isinstance(per, str) else f"per {per:,g} clusters"
    basis = (
        f"{n:,} clusters, {basis}; a centred outcome, whose spread does not depend on the "
        f"treatment. Errors are {unit}. {whole_gain} is taken to gain "
        f"{two_digits(population.effect)} (set effect= to change that), and the gain to bend by no "
        "more than that. A larger effect or bend makes the regression wider, most under coins. If "
        "the gain may rise and then fall, give twice its peak as effect=; a sharp turn can make "
        "the intervals wider still."
    )
    advice = advise(table, best, n, where, reading_of(mean, sd), *targets)
    frame = pd.concat(points, ignore_index=True)
    table = table.drop(columns=["confirms", "trusted_now"])
    return Plan(table, offered[best["design"]], advice, frame, basis, unit, offered)


def _described(sizes: Any, mean: Any, sd: Any, correlation: float) -> tuple[Population, str]:
    if sizes is None or (mean is None and sd is None):
        raise QiniError(
            "Describe the experiment, as in plan(sizes=11, mean=0.2) or plan(sizes=[2, 3, 8], "
            "sd=40), or give a pilot frame with its cluster= and outcome=."
        )
    listed = np.array(
        [whole("A cluster's size", size, 1) for size in np.ravel(sizes).tolist()], np.intp
    )
    if not len(listed) or listed.max() > 20_000:
        raise QiniError("sizes= needs at least one size, and none above 20,000.")
    units = " to ".join(f"{size:,}" for size in sorted({listed.min(), listed.max()}))
    if sd is not None:
        within = variance = np.full(len(listed), between("sd", sd, 0, math.inf, False) ** 2)
    elif (mean := between("mean", mean, 0, math.inf, False)) < 1:
        variance, within = np.full(len(listed), mean * (1 - mean)), mean * (1 - mean / listed)
    else:
        within = variance = mean * listed / listed.mean()
    basis = (
        f"of {units} units, whose totals have a standard deviation of {variance.mean() ** 0.5:.3g}"
    )
    to_bound = math.inf if sd is not None else min(mean, 1 - mean) if mean < 1 else mean
    return Population(listed, variance, within, None, correlation, None, to_bound), basis
