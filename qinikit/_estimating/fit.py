"""One estimator run along one ranking."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._errors import Caution
from qinikit._estimating.analysis import Analysis, scale_of
from qinikit._estimating.cuts import Cuts
from qinikit._estimating.responses import Response
from qinikit._inputs.request import Request
from qinikit._types import Floats
from qinikit._uncertainty.curve import Curve
from qinikit._uncertainty.paired import STEPS
from qinikit.estimators._rule import Estimator


@dataclass(frozen=True, eq=False)
class Fit:
    analysis: Analysis
    estimator: Estimator
    responses: list[Response]  # the outcome, and any cost
    cuts: Cuts
    gain: Curve
    cost: Curve | None = None
    _: KW_ONLY
    random: bool = False  # whether its policies treat by coins
    cautions: tuple[Caution, ...] = ()
    choice: Any = None  # how β was chosen: a selection.Choice
    reason: str = ""  # why estimator="auto" chose this

    @property
    def fractions(self) -> Floats:
        return self.cuts.fractions

    @property
    def curves(self) -> list[Curve]:
        return [self.gain] if self.cost is None else [self.gain, self.cost]

    @property
    def augmented(self) -> bool:
        return self.responses[0].model is not None

    @property
    def valid(self) -> bool:
        return self.gain.sampling.valid

    @property
    def assumes_no_harm(self) -> bool:
        """Whether the gain's intervals are uneven, as they take the first and the last treated
        unit of a cluster to do no harm where the rest help."""
        bias = self.gain.bias
        return bool(bias and bias.prior.sign and self.analysis.largest > 1)

    @property
    def score_name(self) -> str:
        return self.analysis.names.scores[self.cuts.axis.score]

    @property
    def known_cost(self) -> bool:
        """Whether the budget is the expected cost."""
        return self.cost is None and bool(self.analysis.names.expected_cost or self.cuts.axis.arms)

    @property
    def steps(self) -> list[float]:
        """The fractions at which the curve is quoted."""
        own = self.analysis.assignment.policy_trial is not None
        return self.fractions[1:].tolist() if own else list(STEPS)

    @property
    def has_cost(self) -> bool:
        """Whether the user said anything of what treating costs."""
        priced = self.analysis.request.max_budget != Request.max_budget
        return priced or self.cost is not None or self.known_cost

    @cached_property
    def budget(self) -> Floats:
        if self.cost is not None:
            return self.cost.intervals.mean
        if not self.known_cost:
            return self.fractions * self.analysis.request.max_budget
        axis, n = self.cuts.axis, self.analysis.n_clusters
        if axis.by_spend:
            return self.cuts.amounts / n
        amounts, spent = self.spending
        if self.random:
            return self.fractions * spent[-1]
        return np.interp(self.cuts.amounts, amounts, spent)

    @property
    def spending(self) -> tuple[Floats, Floats]:
        """Amounts along the axis, and their expected cost per cluster."""
        amounts, spent = self.cuts.axis.upgrades.spending
        return amounts, spent / self.analysis.n_clusters

    def scale(self, per: Any) -> float:
        return scale_of(per, self.analysis.weight, self.analysis.unit_weight)

    @cached_property
    def arm_counts(self) -> Floats | None:
        """(points, arms): how many units each policy puts in each arm."""
        if not self.cuts.axis.arms:
            return None
        experiment, ranking = self.analysis.experiment, self.cuts.ranking
        upgrades, n_arms = self.cuts.axis.upgrades, len(self.analysis.names.arms)
        assert upgrades.moves is not None
        used = np.flatnonzero(upgrades.moves[0] != upgrades.moves[1])
        cell, w = ranking.tiers(upgrades.priority[used]) * n_arms, experiment.weights
        if (shown := experiment.shown) is not None:
            w = shown if w is None else w * shown
        w = None if w is None else w[used % len(w)]
        cells = ranking.n_cuts * n_arms
        left, entered = (np.bincount(cell + arm[used], w, cells) for arm in upgrades.moves)
        counts = ranking.at_points(np.cumsum((entered - left).reshape(-1, n_arms), 0, dtype=float))
        counts[:, 0] += self.analysis.unit_weight
        return np.maximum(counts, 0)
