"""What a plan recommends, in words."""

from typing import Any

import pandas as pd

from qinikit._planning.table import MOST_CLUSTERS
from qinikit.designs._design import Coins, Holdout, Saturation, WholeClusters

DESIGNS = (Coins(0.5), Holdout(0.2), Saturation([0, 0.25, 0.5, 0.75, 1]), WholeClusters(0.5))


def reading_of(mean: Any, sd: Any) -> str:
    if mean is None or sd is not None:
        return ""
    kind = (
        f"0 or 1, and 1 with chance {mean:g}" if mean < 1 else f"a Poisson count with mean {mean:g}"
    )
    return f" This takes a cluster's total to be {kind}; if it is not, pass its sd=."


def _about(count: float) -> str:
    return (
        f"about {float(f'{count:.2g}'):,.0f}" if count < MOST_CLUSTERS else "more than ten billion"
    )


def best_row(table: pd.DataFrame, one_policy: bool) -> pd.Series:
    """The trusted row that reaches the precision soonest, or else the one with the least margin."""
    # A trial of thresholds answers only for one score, so it leads only where one policy is asked.
    order = table.assign(untrusted=~table["trusted"], last=table["confirms"] & (not one_policy))
    order["too_small"] = ~table["trusted_now"]
    needed = ["clusters_needed"] if "clusters_needed" in table else []
    keys = ["untrusted", "last", *needed, "too_small", "margin"]
    return order.sort_values(keys, kind="stable").iloc[0]


def advise(
    table: pd.DataFrame, best: pd.Series, n: int, where: str, reading: str, precision: Any, gap: Any
) -> str:
    if not best["trusted"]:
        return (
            "None of these designs gives a whole curve without an assumption that the data cannot "
            f"check. Add one whose share varies by cluster, such as {DESIGNS[2]}.{reading}"
        )
    # With enough clusters, "auto" turns from the regression to IPW.
    rows = table[table["estimator"].isin(["regression", "ipw"])]
    own = rows[(rows["design"] == best["design"]) & (rows["shows"] == best["shows"])]
    trial = rows[rows["confirms"] & rows["trusted_now"]]
    advice = f'Use {best["design"]} with estimator="auto". '
    if own["trusted_now"].any():
        margin = own["margin"][own["trusted_now"]].min()
        advice += f"With {n:,} clusters, expect intervals of about ±{margin:.2g} {where}.{reading}"
    else:
        advice += f"With only {n:,} clusters, its intervals {where} could not be trusted.{reading}"
    if best["confirms"]:
        advice += " Thresholds confirm one score; to explore, or to train a score, draw shares."
    elif len(trial):
        advice += (
            " Shares are for exploring and for training a score. To confirm one, Thresholds gives "
            f"±{trial['margin'].min():.2g} with no assumption."
        )
    if precision is not None:
        it = "that first design" if len(trial) and not best["confirms"] else "it"
        count = _about(own["clusters_needed"].min())
        advice += f" For ±{precision:g}, {it} takes {count} clusters."
    if gap is not None:
        needed = (
            rows["clusters_to_tell_apart"] if best["confirms"] else own["clusters_to_tell_apart"]
        )
        advice += (
            f" To tell two scores apart whose areas differ by {gap:g}, it takes "
            f"{'shares, and ' if best['confirms'] else ''}{_about(needed.min())}."
        )
    return advice
