"""Applying a decision to new rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis.decision import Decision
from qinikit._analysis.fit import Fit
from qinikit._engine.ladder import ladder_of
from qinikit._errors import QiniError
from qinikit._frames.column import Column, to_column
from qinikit._frames.libraries import header
from qinikit._frames.lookup import has_column
from qinikit._inputs.clusters import code_clusters, label_ranks
from qinikit._inputs.expressions import evaluate
from qinikit._inputs.reading import read_expected_costs, read_score
from qinikit._inputs.roles import Roles
from qinikit._inputs.scope import aliases_in
from qinikit._inputs.treatment import Arms


def _columns(df: Any, roles: Roles, codes: list[str]) -> dict[str, Column]:
    scope, aliases = replace(roles.scope, cautions=[]), aliases_in(" ".join(codes))
    for alias in set(aliases) & set(scope.values):
        raise QiniError(
            f"The curve's {scope.written(alias)!r} was given as values, so it cannot be looked up "
            "in new rows. Make it a column, or compare your scores with at(...).threshold."
        )
    series = scope.series(df, aliases)
    if not len(series[aliases[0]]):
        raise QiniError("There are no rows to apply the policy to.")
    raw = {alias: to_column(repr(scope.written(alias)), s) for alias, s in series.items()}
    columns = {code: evaluate(code, series, raw, scope) for code in codes}
    for column in (column for column in columns.values() if column.missing is not None):
        raise QiniError(
            f"Column {column.name} has missing values. Fill them in, or drop those rows."
        )
    return columns


def apply(fit: Fit, decision: Decision, df: Any) -> pd.Series:
    source, roles = fit.source, fit.source.roles
    assert roles is not None
    spec, arms, known = roles.rankings[fit.setup.axis.score], Arms(source.names.arms), header(df)
    codes = [*(spec.values() if isinstance(spec, dict) else [spec]), *roles["expected_cost"]]
    names = [roles.scope.columns.get(alias) for alias in aliases_in(" ".join(roles["cluster"]))]
    by_cluster = source.grid.ties == "group" and all(has_column(known, name) for name in names)
    clusters = roles["cluster"] * by_cluster
    columns = _columns(df, roles, codes + clusters)
    score = read_score(spec, columns, roles, arms)
    costs = read_expected_costs(roles, columns, arms, (score,))
    ladder = ladder_of(score, costs, slots=len(score) if isinstance(score, dict) else 1)
    n = len(ladder.priority) // ladder.slots

    cluster = np.arange(n)
    if clusters:
        cluster, labels = code_clusters([columns[code] for code in clusters])
        cluster = cluster if labels is None else label_ranks(labels)[cluster]
    coins = np.random.default_rng([source.method.seed, 6]).random(cluster.max() + 1)[cluster]
    priority = ladder.priority.reshape(-1, n)
    taken = (priority > decision.threshold) | (
        (priority == decision.threshold) & (coins < decision.tie_share)
    )
    taken &= decision.fraction > 0
    if decision.fraction == 1 and ladder.moves is None:  # new rows may score lower than any seen
        taken[:] = True
    arm = taken[0].astype(np.intp)
    if ladder.moves is not None:
        reached = np.vstack([np.zeros(n, np.intp), ladder.moves[1].reshape(-1, n)])
        arm = reached[taken.sum(axis=0), np.arange(n)]
    found = pd.Series(source.names.arms).take(arm)
    return found.set_axis(df.index if known is df else pd.RangeIndex(n)).rename(
        source.names.treatment
    )
