"""The policies "the top k of each cluster", as a ranking like any other.

A unit's priority is minus its place in its own cluster. One threshold on that treats the top k of
every cluster, so the engine needs only to be told where to cut.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qinikit._arrays import Ints, Numbers
from qinikit._core.ranking import Axis, UpgradeOrder, upgrades_of
from qinikit._errors import QiniError
from qinikit._inputs.experiment import Experiment
from qinikit.designs._assignment import Assignment


def places(
    priority: Numbers, cluster: Ints, slots: int, lots: Callable[[Ints], Ints] | None = None
) -> Ints:
    """Each unit's place in its cluster: from 0 for the highest, up to `slots` for all the rest.

    Where a tie has a say, `lots` is given the rows that tie, and draws them an order.
    """
    n, sizes = len(cluster), np.bincount(cluster)
    grouped = np.arange(n)
    if (cluster[1:] < cluster[:-1]).any():  # a sort of packed integers is cheaper than an argsort
        grouped = np.sort(cluster.astype(np.int64) << n.bit_length() | grouped)
        grouped &= (1 << n.bit_length()) - 1
    starts, ranks, ties = np.cumsum(sizes) - sizes, np.full(n, slots), []
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = grouped[starts[sizes == size, None] + np.arange(size)]
        rows = np.take_along_axis(rows, np.argsort(priority[rows])[:, ::-1], axis=1)
        top = min(size, slots)
        ranks[rows[:, :top]] = np.arange(top)
        falling = priority[rows[:, : top + 1]]
        rows = rows[(falling[:, 1:] == falling[:, :-1]).any(axis=1)]
        falling = priority[rows]
        same = (falling[:, 1:] == falling[:, :-1]) & (falling[:, 1:] >= falling[:, top - 1, None])
        follows, leads = np.pad(same, [(0, 0), (1, 0)]), np.pad(same, [(0, 0), (0, 1)])
        tied = follows | leads
        ties.append((rows[tied], ~follows[tied]))
    rows, opens = map(np.concatenate, zip(*ties, strict=True))
    if lots is not None and len(rows):  # each run of equals shares out the places that it holds
        by_lot = np.argsort(np.cumsum(opens) * len(rows) + lots(rows))
        ranks[rows[by_lot]] = ranks[rows]
    return ranks


def check_slots(assignment: Assignment, slots: int) -> None:
    experiment, largest = assignment.experiment, int(assignment.experiment.sizes.max())
    if experiment.names.cluster is None:
        raise QiniError("slots= treats the top units of each cluster. Name the cluster.")
    if slots > largest:
        units = "eligible units" if experiment.names.eligible else "units"
        raise QiniError(
            f"slots={slots}, but no cluster has more than {largest} {units}. Pass slots={largest}."
        )
    for design in assignment.designs:
        if slots > design._max_treated:
            raise QiniError(
                f"slots={slots}, but {design!r} never treats more than {design._max_treated} in a "
                "cluster, so these data cannot show what more would do. "
                f"Pass slots={design._max_treated}."
            )


def slot_axis(experiment: Experiment, score: int, slots: int, seed: int) -> Axis:
    order = upgrades_of(experiment, score, False)

    def lots(rows: Ints) -> Ints:
        drawn = np.empty(len(rows), np.intp)
        drawn[experiment.order_of(rows)] = np.random.default_rng([seed, 1]).permutation(len(rows))
        return drawn

    place = places(order.priority, experiment.cluster, slots, lots)
    upgrades: UpgradeOrder = replace(order, priority=-place)
    amounts = np.append(0, np.cumsum(np.bincount(place, minlength=slots)[:slots]))
    if upgrades.mass is not None:
        amounts = upgrades._mass[amounts]
    return Axis(score, upgrades, upgrades.total, upgrades.mass is None, slots=amounts)
