"""Where the points of a curve cut one score's ranking, and the units laid out for them."""

from dataclasses import dataclass, replace

import numpy as np

from qinikit._engine.axis import Axis
from qinikit._engine.layout import Layout, active_clusters, lay_out
from qinikit._engine.ranking import Ranking, break_ties
from qinikit._engine.upgrades import UpgradeOrder
from qinikit._estimating.analysis import Analysis, Grid
from qinikit._inputs.experiment import Experiment
from qinikit._parts import per_part
from qinikit._types import Floats, Numbers


@dataclass(frozen=True, eq=False)
class Cuts:
    axis: Axis
    amounts: Numbers
    fractions: Floats
    ranking: Ranking  # on the user's scores, even where the layout broke their ties
    layout: Layout


def cut_ranking(analysis: Analysis, score: int, n_points: int, centred: bool) -> Cuts:
    """At a curve's points. Estimators share them."""
    known, trial = analysis.shared.cuts, analysis.assignment.policy_trial
    is_policy = analysis.names.ranked_by == "policy"
    key = Grid(score, 1 if is_policy or trial else n_points, centred or analysis.skips_none)
    if key not in known:
        axis = analysis.axes[score]
        if trial:
            amounts, fractions = analysis.assignment.points()
        elif is_policy:  # a curve of one step
            treats, mass = axis.upgrades.priority > 0, axis.upgrades.mass
            amounts = np.array([0, np.count_nonzero(treats) if mass is None else mass @ treats])
            fractions = amounts / axis.total
        else:
            amounts, fractions = axis.grid(n_points), np.arange(n_points + 1) / n_points
        known[key] = cut_at(analysis, axis, centred, amounts, fractions)
    return known[key]


def cut_at(
    analysis: Analysis,
    axis: Axis,
    centred: bool,
    amounts: Numbers,
    fractions: Floats | None = None,
    ties: str = "",
) -> Cuts:
    """At any amounts. `ties` overrides the call's own.

    Clusters with no outcome and no cost are skipped, unless the responses are `centred`.
    """
    fractions = amounts / axis.total if fractions is None else fractions
    ranking, request = axis.upgrades.rank(amounts), analysis.request
    skip = not (centred or analysis.skips_none or analysis.names.unit)
    skip &= not analysis.assignment.may_not_identify
    upgrades, at = axis.upgrades, ranking
    if (ties or request.ties) == "random" and ranking.splits_ties:
        priority = break_ties(upgrades.priority, analysis.experiment.unit_order, request.seed)
        upgrades = replace(upgrades, priority=priority)
        at = upgrades.rank(amounts)
    layout = _lay_out(analysis.experiment, upgrades, at, fractions, skip)
    return Cuts(axis, amounts, fractions, ranking, layout)


@per_part
def _lay_out(
    experiment: Experiment, upgrades: UpgradeOrder, ranking: Ranking, fractions: Floats, skip: bool
) -> Layout:
    active = np.ones(experiment.n_clusters, bool)
    if skip:
        responses = [v for v in (experiment.outcome, experiment.cost) if v is not None]
        active = active_clusters(experiment.cluster, experiment.n_clusters, responses)
    return lay_out(experiment.cluster, experiment.sizes, active, upgrades, ranking, fractions)
