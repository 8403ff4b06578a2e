"""A design bound to data: all that the rest of the package may ask of how it was randomised.

The simplest case is here too: an independent coin for each unit, which is the paper's design.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Ints, Numbers, running
from qinikit._errors import QiniError
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.experiment import Experiment
from qinikit.designs._count_distribution import CountDistribution, count_distribution
from qinikit.designs._design import Coins, Design
from qinikit.designs._lottery import Lottery

Propensity = float | Floats
#: A distribution of the number treated; the columns of a block that it stands for; and, where it is
#: not quite their own, about how many times the likelihood ratio multiplies a variance.
Group = tuple[CountDistribution, Any, float]


@dataclass(frozen=True, eq=False)
class Assignment(ABC):
    """A design bound to one experiment.

    Its weights are those of two arms. In a result for a block, row m is for the policy after m
    steps.
    """

    experiment: Experiment
    strata: tuple[Any, ...] = ()  # their labels, if the design differs by stratum
    estimated: bool = False  # whether its chances were read from the data
    #: For each stratum, where clusters draw a share.
    designs: tuple[Design, ...] = ()
    #: (strata, arms), where each draw is of an arm. None if the experiment holds its propensities.
    chances: Floats | None = None
    #: A design that gives clusters whole policies of its own, as `Thresholds` does.
    policy_trial: Design | None = None
    _tables: dict[Any, CountDistribution] = field(default_factory=dict, init=False)

    several_arms = False
    #: Whether all units of a cluster get the same arm.
    whole_clusters = False

    @property
    def assigns_whole_policies(self) -> bool:
        """Whether clusters were given whole policies, so that IPW shows those, and no others."""
        return self.whole_clusters or self.policy_trial is not None

    @property
    def may_not_identify(self) -> bool:
        return self.assigns_whole_policies or any(
            d.fixed or set(d.shares) <= {0, 1} for d in self.designs
        )

    # Of all the rows.

    @property
    @abstractmethod
    def propensity(self) -> Propensity:
        """Each unit's chance of getting any treatment."""

    @abstractmethod
    def untreated_chance(self) -> Floats:
        """Each cluster's chance of having nobody treated."""

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        """For treating none and for treating all: the clusters whose weight rests on matching
        that policy in full, and −log₂ of the chance that they do. Empty if matches are never rare.

        Full matches hold most of a weight's variance once its order reaches the usual number of
        mismatches. Below that, ordinary clusters do the work.
        """
        return []

    def points(self) -> tuple[Floats, Floats]:
        """A policy trial's own points of the curve: their amounts, and their fractions."""
        raise NotImplementedError

    def checks(self) -> list[Any]:
        """The design's own tests of the treatments. Those of coins and counts are in `_checks`."""
        return []

    def pair_covariance(self) -> Floats | None:
        """The covariance of two units' treatments in each cluster; None if they are independent."""
        return None

    def arm_chances(self) -> list[Propensity]:
        """Each unit's chance of each arm, from the control's, where each draw is of an arm."""
        if self.chances is None:
            given = self.experiment.propensity
            return list(given.values()) if self.several_arms else [1 - given, given]
        if not self.strata:
            return self.chances[0].tolist()
        stratum = unit_strata(self.experiment, self.strata)
        return [p[stratum] for p in self.chances.T]

    def likelihood_scores(self) -> Any:
        """(N, r): each cluster's log likelihood's slopes in r estimated chances, up to scale."""
        experiment, chances = self.experiment, self.chances
        assert chances is not None
        arm = experiment.drawn_arm
        others = range(1, chances.shape[1])
        if not self.strata:
            expected = np.outer(experiment.sizes, chances[0, 1:])
            return np.column_stack([experiment.totals(arm == a) for a in others]) - expected
        stratum = unit_strata(experiment, self.strata)
        values = [(arm == a) - chances[stratum, a] for a in others]
        columns = [stratum * len(others) + a - 1 for a in others]
        shape = (experiment.n_clusters, len(self.strata) * len(others))
        return sparse_matrix(values, [experiment.cluster] * len(others), columns, shape)

    @cached_property
    def nuisance(self) -> Any:
        """(N, 2r): what standard errors must allow for, as [Z, wZ]; None for a plain mean.

        Z holds a constant, for the sum of the sampling weights w, and the likelihood scores. Small
        strata have a row each, in which a stratum's own scores add up to 0.
        """
        experiment, weights = self.experiment, self.experiment.unit_weights
        if experiment.small_strata is not None:
            each = None if weights is None else experiment.per_cluster(weights)
            mass = np.bincount(experiment.small_strata, each)
            return np.column_stack([np.ones(len(mass)), mass])
        scores = self.likelihood_scores() if self.estimated else None
        if scores is None and weights is None:
            return None
        ones = np.ones((experiment.n_clusters, 1))
        w = ones if weights is None else experiment.per_cluster(weights)[:, None]
        if scores is None or isinstance(scores, np.ndarray):
            z = ones if scores is None else np.hstack([ones, scores])
            return np.hstack([z, w * z])
        from scipy import sparse

        z = sparse.hstack([sparse.csr_matrix(ones), scores])
        return sparse.hstack([z, sparse.csr_matrix(z).multiply(w)], format="csr")

    # Of one block.

    def log_chance(self, rows: Ints) -> Floats:
        """The log probability of each column's whole assignment; +inf where the design rules it
        out.
        """
        raise NotImplementedError

    def unit_chances(self, block: Block) -> Propensity:
        p = self.propensity
        return p[block.rows] if isinstance(p, np.ndarray) else p

    def ratios(self, block: Block) -> tuple[Floats, Floats]:
        """Each unit's ratio 1(W = π)/e under treating none, and its change at each step."""
        treated, p = self.experiment.treated[block.rows], self.unit_chances(block)
        return ~treated / (1 - p), (treated - p) / (p * (1 - p))

    def weights(self, block: Block, order: float) -> Floats:
        """(S + 1, n): the weight that is unbiased if at most `order` treatments interact.

        This one is cluster IPW's, which serves for any order. Low orders have less noisy ones.
        """
        treated = self.experiment.treated[block.rows]
        # A cluster matches one policy at most: if its treated units are its top-scored ones.
        match = np.flatnonzero((treated[:-1] >= treated[1:]).all(axis=0))
        weights, m = np.zeros((len(treated) + 1, treated.shape[1])), treated[:, match].sum(axis=0)
        weights[m, match] = np.exp(-self.log_chance(block.rows[:, match]))
        return weights

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        """(P, n): the mean weight of each lottery's policies, less that of treating none."""
        # The weight is the assignment's chance in the lottery over its chance in the experiment.
        treated = self.experiment.treated[block.rows]
        counts, index = np.unique(treated.sum(axis=0), return_inverse=True)
        none = np.where(counts == 0, 0, -np.inf)
        log_match = np.vstack([none, lottery.log_match(len(treated), counts)])
        weights = np.exp(log_match[:, index] - self.log_chance(block.rows))
        return weights[1:] - weights[0]

    @property
    def max_treated(self) -> float:
        """The most units that every stratum's design treats in a cluster. Only `Counts` caps it."""
        return min((design._max_treated for design in self.designs), default=np.inf)

    def reach(self, rows: Ints) -> Any:
        """The most units that the design sets out to treat in each column's cluster."""
        return len(rows)

    def identified(self, block: Block, order: float) -> Bools:
        """(S + 1, n): whether an unbiased weight of that order exists. Order 0 is the naive
        estimator.
        """
        return np.ones((len(block.rows) + 1, block.rows.shape[1]), bool)

    def identified_at_random(self, block: Block, order: float) -> bool:
        return True

    def groups(self, rows: Ints) -> list[Group]:
        """The columns by their distribution of counts, for the estimators that rest on that."""
        raise NotImplementedError

    def by_group(self, rows: Ints, find: Callable[[CountDistribution, Any, float], Any]) -> Numbers:
        """What is found for each group, as one array. Its last axis runs over the clusters."""
        groups, n = self.groups(rows), rows.shape[1]
        parts = [find(*group) for group in groups]
        if len(parts) == 1 and parts[0].shape[-1] == n:
            return parts[0]
        values = np.empty((*parts[0].shape[:-1], n), parts[0].dtype)
        for part, (_, columns, _) in zip(parts, groups, strict=True):
            values[..., columns] = part
        return values

    def distribution(self, design: Design, size: int, scatter: float = 0.0) -> CountDistribution:
        """Each holds tables that are worth keeping for as long as the experiment."""
        if (design, size) not in self._tables:
            self._tables[design, size] = count_distribution(design, size, scatter)
        return self._tables[design, size]


def unit_strata(experiment: Experiment, strata: tuple[Any, ...]) -> Ints:
    """Each unit's stratum, as a place among these labels."""
    assert experiment.strata is not None
    place = {label: index for index, label in enumerate(strata)}
    return np.array([place[level] for level in experiment.strata.levels])[experiment.strata.codes]


def cluster_strata(experiment: Experiment, strata: tuple[Any, ...]) -> Ints | None:
    if not strata:
        return None
    of_cluster = one_per_cluster(unit_strata(experiment, strata), experiment.cluster)
    if of_cluster is None:
        raise QiniError(
            f"The strata {experiment.names.strata!r} vary within clusters, but this design "
            "draws one share for a whole cluster. Give all rows of a cluster one stratum."
        )
    return of_cluster


def sparse_matrix(values: list[Any], rows: list[Any], columns: list[Any], shape: Any) -> Any:
    from scipy.sparse import csr_matrix

    places = (np.concatenate(rows), np.concatenate(columns))
    return csr_matrix((np.concatenate(values), places), shape)


def independent_matches(
    experiment: Experiment, order: float, chance: Propensity
) -> tuple[Ints, Floats]:
    """`Assignment.end_matches` for one policy, which each unit matches by itself with `chance`."""
    if isinstance(chance, np.ndarray):
        clusters = np.flatnonzero(experiment.totals(1 - chance) <= order)
        return clusters, experiment.totals(-np.log2(chance))[clusters]
    clusters = np.flatnonzero(experiment.sizes * (1 - chance) <= order)
    return clusters, -math.log2(chance) * experiment.sizes[clusters]


def symmetric_sums(factors: Floats, beta: int) -> list[Floats]:
    """For k = 1 … β, the sum of all products of k among the first m factors: each (M + 1, n).

    A product either ends at factor m or earlier, so each order is a running sum of the last.
    """
    sums = [running(factors)]
    for _ in range(beta - 1):
        sums.append(running(factors * sums[-1][:-1]))
    return sums


def along_coins(start: Floats, change: Floats, beta: int, lottery: Lottery) -> Floats:
    """The order-β weight of the factors start + q·change, less that at q = 0. q is a coin."""
    from numpy.polynomial import chebyshev

    # The weight is a polynomial of degree β in q, so its values at β + 1 nodes give all others.
    nodes = chebyshev.chebpts2(beta + 1)  # from −1 (q = 0) to 1
    weights = np.array(
        [sum(s[-1] for s in symmetric_sums(start + (x + 1) / 2 * change, beta)) for x in nodes]
    )
    if lottery.by_slots:  # q to the power j stands for the chance that j given units are treated
        powers = np.linalg.solve(np.vander((nodes + 1) / 2, increasing=True), weights - weights[0])
        return lottery.together(len(change), beta)[:, 1:] @ powers[1:]
    q = lottery.fractions
    spread = chebyshev.chebvander(2 * q - 1, beta) @ np.linalg.inv(
        chebyshev.chebvander(nodes, beta)
    )
    spread[q == 0] = 0
    return spread @ (weights - weights[0])


def coin_weights(treated: Bools, p: Propensity, beta: int) -> Floats:
    """(M + 1, n): β-IPW's weight for the policies that treat the top 0 … M units."""
    change = (treated - p) / (p * (1 - p))
    if beta == 1:
        return running(change, start=1 - (p * change).sum(axis=0))
    top = symmetric_sums((1 - p) * change, beta)
    rest = [sums[::-1] for sums in symmetric_sums((-p * change)[::-1], beta)]
    # A subset takes k units from the treated top, and at most β − k from the untreated rest.
    weights, up_to = top[-1], np.ones_like(top[-1])
    for k in range(1, beta + 1):
        up_to += rest[k - 1]
        weights += up_to * top[beta - k - 1] if k < beta else up_to
    return weights


def _round_coin(p: Floats) -> Floats:
    """Each column's mean propensity, rounded so that many clusters share a table."""
    mean = p.mean(axis=0)
    rarer = np.minimum(mean, 1 - mean)
    step = 10 ** np.floor(np.log10(rarer) + 1e-9) / 2 / math.ceil((len(p) / 32) ** 0.5)
    rarer = np.maximum(np.round(np.floor(rarer / step + 0.5 + 1e-9) * step, 12), 1e-12)
    return np.where(mean <= 0.5, rarer, 1 - rarer)


class CoinAssignment(Assignment):
    @cached_property
    def propensity(self) -> Propensity:  # type: ignore[override]
        return self.experiment.propensity if self.chances is None else self.arm_chances()[1]

    def untreated_chance(self) -> Floats:
        return np.exp2(-independent_matches(self.experiment, np.inf, 1 - self.propensity)[1])

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        p = self.propensity
        return [independent_matches(self.experiment, order, chance) for chance in (1 - p, p)]

    def log_chance(self, rows: Ints) -> Floats:
        treated, p = self.experiment.treated[rows], self.propensity
        if isinstance(p, np.ndarray):
            return np.log(np.where(treated, p := p[rows], 1 - p)).sum(axis=0)
        k = treated.sum(axis=0)
        return k * np.log(p) + (len(rows) - k) * np.log1p(-p)

    def weights(self, block: Block, order: float) -> Floats:
        if order >= len(block.rows):
            return super().weights(block, order)
        treated = self.experiment.treated[block.rows]
        return coin_weights(treated, self.unit_chances(block), int(order))

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        if order >= len(block.rows):
            return super().random_weights(block, order, lottery)
        p = self.unit_chances(block)
        change = (self.experiment.treated[block.rows] - p) / (p * (1 - p))
        if order == 1:
            return np.outer(lottery.shares(len(change)), change.sum(axis=0))
        return along_coins(-p * change, change, int(order), lottery)

    def groups(self, rows: Ints) -> list[Group]:
        size, p = len(rows), self.propensity
        if not isinstance(p, np.ndarray):
            return [(self.distribution(Coins(p), size), slice(None), 1.0)]
        coin = _round_coin(p := p[rows])
        doublings = np.log2(coin**2 / p + (1 - coin) ** 2 / (1 - p)).sum(axis=0)  # of E[ratio²]
        kinds, kind = np.unique(coin + np.minimum(doublings.round(), 60), return_inverse=True)
        columns = [np.flatnonzero(kind == index) for index in range(len(kinds))]
        return [
            (self.distribution(Coins(coin[members[0]]), size), members, 2.0 ** int(key))
            for key, members in zip(kinds, columns, strict=True)
        ]

    def by_group(self, rows: Ints, find: Callable[[CountDistribution, Any, float], Any]) -> Numbers:
        """Where propensities vary, a likelihood ratio turns a group's weight into the cluster's."""
        values, p = super().by_group(rows, find), self.propensity
        if not isinstance(p, np.ndarray):
            return values
        k, coin = self.experiment.treated[rows].sum(axis=0), _round_coin(p[rows])
        of_the_group = k * np.log(coin) + (len(rows) - k) * np.log1p(-coin)
        return values * np.exp(of_the_group - self.log_chance(rows))
