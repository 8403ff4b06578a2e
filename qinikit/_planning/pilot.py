"""Past rows, read for what they say of the clusters. They need no treatment."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qinikit._errors import QiniError, warn
from qinikit._frames.column import finite, floats
from qinikit._inputs.clusters import code_clusters
from qinikit._inputs.covariates import covariate_columns
from qinikit._inputs.folding import eligible_rows
from qinikit._inputs.request import Request
from qinikit._inputs.roles import check_covariates, name_roles
from qinikit._inputs.rows import complete_rows, named_rows
from qinikit._inputs.totals import repeated_cautions
from qinikit._types import Floats, Ints


def read_pilot(
    df: Any, request: Request
) -> tuple[tuple[Ints, Floats, Floats, Floats | None], float, float, float]:
    """A `Population`'s first fields and `room`; a cluster's mean rows; the share that can gain."""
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
    used = ("outcome", "cluster", "score", "covariates", "eligible")
    roles = replace(roles, specs={r: roles.specs[r] for r in used if r in roles.specs})
    rows = complete_rows(named_rows(df, roles), roles, request)
    cluster = code_clusters([rows.columns[code] for code in roles["cluster"]])[0]
    sizes, y = np.bincount(cluster), floats(rows.columns[rows.outcome])
    if request.outcome_per == "cluster":
        y /= sizes[cluster]
    elif request.outcome_per is None:
        for caution in repeated_cautions(str(roles.name("outcome")), y, cluster, sizes):
            raise QiniError(str(caution))
    y -= y.mean()
    totals = np.bincount(cluster, y).astype(float)
    variance, room = totals**2, sizes.mean() * min(-(totals / sizes).min(), (totals / sizes).max())
    if not variance.max() > 1e-20 * np.square(y).sum() or not y.any():
        raise QiniError(
            "The pilot's clusters all have the same total, so it shows no spread. Pass sd=."
        )
    within = np.bincount(cluster, y * y).astype(float)
    if rows.terms:  # as augmentation would predict a cluster's total, and each unit's outcome
        x = np.transpose(list(covariate_columns(rows.terms, rows.columns, roles.scope)[0].values()))
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)  # of units that are not eligible
        means = np.transpose([np.bincount(cluster, column) / sizes for column in x.T])
        variance = _unexplained(totals, np.column_stack([means, sizes]))
        within = np.bincount(cluster, _unexplained(y, x)).astype(float)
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
    fields = units[some], variance[some], within[some], scores
    return fields, room, sizes.mean(), some.mean()


def _unexplained(y: Floats, x: Floats) -> Floats:
    """Squared residuals of least squares, scaled up to stand for those of new rows."""
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    fitted, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-8)
    if len(y) < 2 * (rank + 1):
        raise QiniError(
            f"The pilot has too few clusters for {rank:,} covariates. Leave some of them out."
        )
    return (y - x @ fitted) ** 2 * (len(y) + rank) / (len(y) - rank)
