"""An outcome that was recorded for the whole cluster, as an order is for a visit."""

from dataclasses import replace

import numpy as np

from qinikit._arrays import Floats, Ints
from qinikit._errors import Caution, QiniError
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.columns import Column, floats_with_gaps

#: With fewer clusters than this, their units could all agree by chance.
_ENOUGH = 10


def on_every_row(column: Column, cluster: Ints) -> Column:
    """Each cluster's total, on all its rows. It is missing only where none of them has it."""
    values = floats_with_gaps(column, np.nan)
    n = int(cluster.max()) + 1
    given, nonzero = ~np.isnan(values), np.nan_to_num(values) != 0
    total = np.zeros(n)
    total[cluster[nonzero]] = values[nonzero]
    differs = np.bincount(cluster[given & (values != total[cluster])], minlength=n) > 0
    unclear = differs & (np.bincount(cluster[nonzero], minlength=n) > 1)
    if unclear.any():
        example = values[cluster == unclear.argmax()][:6].tolist()
        raise QiniError(
            f'With outcome_per="cluster", {column.name} must be the cluster\'s total, repeated on '
            f"its rows or given on one of them. It differs within {unclear.sum():,} clusters, as "
            f"in {example}. If it is each unit's own outcome, leave outcome_per out."
        )
    absent = (np.bincount(cluster[given], minlength=n) == 0)[cluster]
    return replace(
        column, values=total[cluster], labels=None, missing=absent if absent.any() else None
    )


def given_once(column: Column, cluster: Ints) -> bool:
    """Whether no cluster has a value on more than one of its rows, and the others are blank."""
    if column.missing is None:
        return False
    given = np.bincount(cluster[~column.missing], minlength=int(cluster.max()) + 1)
    return bool(given.max() == 1 and (given[cluster[column.missing]] == 1).mean() > 0.05)


def repeated_cautions(name: str, outcome: Floats, cluster: Ints, sizes: Ints) -> list[Caution]:
    if len(sizes) == len(cluster):
        return []
    # One look at a cluster or two clears nearly every frame.
    for row in np.flatnonzero(outcome[:5_000])[:40:14]:
        if np.ptp(outcome[cluster == cluster[row]]):
            return []
    shared = one_per_cluster(outcome, cluster)
    if shared is None or not np.ptp(shared) or np.count_nonzero(shared[sizes > 1]) < _ENOUGH:
        return []
    finding = (
        f"The outcome {name!r} is the same on all rows of each cluster. If it is the cluster's "
        "total, repeated, the gain is counted once for each row."
    )
    advice = (
        'In that case pass outcome_per="cluster". If each unit really has that outcome, pass '
        'outcome_per="unit".'
    )
    return [Caution("repeated total", finding, advice, call={"outcome_per": "cluster"})]
