"""Rows with no coin of their own: those that are not eligible, and a unit's repeats in a cluster.

Each is folded into a row that does, so that the engine sees only units that were randomised.
"""

from dataclasses import replace

import numpy as np

from qinikit._arrays import Bools
from qinikit._errors import QiniError
from qinikit._inputs.clusters import code_clusters, one_per_cluster
from qinikit._inputs.columns import Column, floats
from qinikit._inputs.experiment import Experiment, LeftOut, arrays_in, take_rows
from qinikit._inputs.roles import Roles
from qinikit._inputs.rows import Rows
from qinikit._inputs.treatment import Arms, read_eligible


def eligible_rows(rows: Rows, roles: Roles) -> Bools:
    may = read_eligible(rows.columns[roles["eligible"][0]])
    if not may.any():
        raise QiniError(f"No unit is eligible by {roles.name('eligible')!r}. Check that column.")
    return may


def with_ineligible(
    experiment: Experiment, rows: Rows, may: Bools, roles: Roles, arms: Arms
) -> Experiment:
    """The eligible rows' experiment, with the others' outcomes in its clusters' totals."""
    names = experiment.names
    if names.cluster is None:
        raise QiniError("eligible= counts what spills over within a cluster. Name the cluster.")
    given = rows.columns[roles["treatment"][0]]
    others = np.flatnonzero(~may if given.missing is None else ~may & ~given.missing)
    if len(others) and (treated := np.count_nonzero(arms.of(given.take(others)))):
        raise QiniError(
            f"{treated:,} units are treated, though {names.eligible!r} says that they are not "
            "eligible. The treatment is what each unit itself was given: correct one of the two."
        )
    cluster = code_clusters([rows.columns[code] for code in roles["cluster"]])[0]
    y = floats(rows.columns[rows.outcome])
    sizes, n_eligible = np.bincount(cluster), np.bincount(cluster, may)
    kept, idle = np.flatnonzero(may), np.flatnonzero((n_eligible == 0)[cluster])
    own, y = cluster[kept], y / sizes[cluster] if names.cluster_outcome else y
    spilled = np.bincount(cluster, y * ~may)[own] / n_eligible[own]
    w = floats(rows.columns[roles["weights"][0]])[idle] if roles["weights"] else np.ones(len(idle))
    share = 1 / sizes[cluster[idle]]
    n_idle, units, outcome = (float(np.sum(w * x)) for x in (share, 1, y[idle]))
    deviations = np.bincount(cluster[idle], w * (y[idle] - share * outcome / (n_idle or 1)))
    left_out = LeftOut(n_idle, units, outcome, float(deviations @ deviations))
    note = (
        "Eligible",
        f"{len(kept):,} of {len(may):,} units ({names.eligible}); fractions are of those",
    )
    return replace(
        experiment,
        outcome=y[kept] + spilled,
        spilled=spilled,
        stands_for=sizes[own] / n_eligible[own],
        names=replace(names, left_out=left_out, notes=(*names.notes, note)),
    )


def with_units(experiment: Experiment, column: Column) -> Experiment:
    """The experiment with each row's unit, and one row for a unit in each cluster."""
    unit, names = code_clusters([column])[0], experiment.names
    for what, values in [
        ("treatment", experiment.drawn_arm),
        *(("propensity", p) for p in arrays_in(experiment.propensity)),
    ]:
        if one_per_cluster(values, unit) is None:
            raise QiniError(
                f"Some units of {names.unit!r} have more than one {what}. unit= is for units that "
                "were randomised once. If each row had its own coin, leave it out."
            )
    note = ("Units", f"{unit.max() + 1:,} ({names.unit}), each randomised once")
    experiment = replace(experiment, unit=unit, names=replace(names, notes=(*names.notes, note)))
    n_units = int(unit.max()) + 1
    pairs = experiment.cluster.astype(np.int64) * n_units + unit
    rising = np.sort(pairs)
    repeats = np.bincount(rising[1:][np.diff(rising) == 0] // n_units, None, experiment.n_clusters)
    if not repeats.any():
        return experiment
    rows, stand_in = np.flatnonzero(repeats[experiment.cluster]), np.arange(len(unit))
    _, earliest, same = np.unique(pairs[rows], return_index=True, return_inverse=True)
    stand_in[rows] = rows[earliest][same]
    kept = stand_in == np.arange(len(unit))
    first, pair = np.flatnonzero(kept), (np.cumsum(kept) - 1)[stand_in]
    if any(
        (x[first][pair] != x).any()
        for x in arrays_in([experiment.scores, experiment.expected_costs])
    ):
        fix = f"Give them the same values, such as their mean for each {names.unit!r}."
        if len(first) == experiment.n_clusters:
            fix = (
                f"No cluster holds two units, so leave unit= out, and pass cluster={names.unit!r} "
                "with design=qinikit.designs.WholeClusters(p), where p is the coin's chance."
            )
        raise QiniError(
            f"A unit of {names.unit!r} is shown twice in one cluster, with different scores or "
            f"expected costs. It has one coin, so no policy can treat only one of its rows. {fix}"
        )

    def summed(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else np.bincount(pair, values)

    shown = np.bincount(pair).astype(float)
    sums = {name: summed(getattr(experiment, name)) for name in ("outcome", "cost", "spilled")}
    stands_for = shown if experiment.stands_for is None else summed(experiment.stands_for)
    kept_rows, sizes = take_rows(experiment, first), experiment.sizes - repeats
    return replace(kept_rows, sizes=sizes, shown=shown, stands_for=stands_for, **sums)  # type: ignore[arg-type]
