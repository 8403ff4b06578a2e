"""A policy trial: each cluster draws one of a score's own thresholds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinikit._arrays import Block, Bools, Floats, Ints, Numbers, running
from qinikit._errors import QiniError, between, is_number, listing
from qinikit._help import Columns, documented
from qinikit._inputs.experiment import Experiment, Names
from qinikit.designs._assign import read_rows
from qinikit.designs._assignment import Assignment
from qinikit.designs._design import Design, with_chances
from qinikit.designs._lottery import Lottery
from qinikit.designs._tally import Check, Recognised, count_z, worst

_MAX_CUTOFFS = 25
_ALL_ROWS = (
    "If rows were removed after the draw, as by dropna(), pass the whole frame with "
    'missing="drop_rows": the fractions, and a model\'s scores, depend on all the rows.'
)


class Thresholds(Design):
    """Each cluster draws a fraction, and treats its units that are in that top fraction overall.

    Cluster IPW then needs no assumption, at any cluster size. But only that score, at those
    fractions, is identified. So use shares to explore and to train, and thresholds to confirm.

    Parameters
    ----------
    fractions : list or dict
        From 0 to 1, all as likely; or ``{fraction: chance}``. They must include 0.
    cutoffs : list or dict
        In place of the fractions: the lowest scores to treat. They must include ``inf``.

    Examples
    --------
    >>> import qinikit
    >>> trial = qinikit.designs.Thresholds([0, 0.25, 1])
    >>> df = qinikit.simulate(20_000, 11, design=trial).data
    >>> formula = "bought ~ treat(treated) + score(score) + cluster(buyer)"
    >>> df.qini(formula, design=trial, estimator="auto").to_frame()["fraction"].tolist()
    [0.0, 0.25, 1.0]
    """

    _by_cutoff: bool
    _is_policy_trial = True

    def __init__(
        self,
        fractions: Iterable[float] | Mapping[float, float] | None = None,
        *,
        cutoffs: Iterable[float] | Mapping[float, float] | None = None,
    ) -> None:
        if (fractions is None) == (cutoffs is None):
            raise QiniError("Give either fractions, as in Thresholds([0, 0.25, 1]), or cutoffs=.")
        if cutoffs is None:
            chances = with_chances(fractions, "fraction", lambda f: between("A fraction", f, 0, 1))
        else:
            chances = with_chances(cutoffs, "cutoff", _cutoff)
        nobody = 0 if cutoffs is None else math.inf
        if nobody not in chances or len(chances) < 2:
            raise QiniError(
                f"A gain is measured from treating nobody. List {nobody}, and at least one other."
            )
        steps = sorted(chances, reverse=cutoffs is not None)
        super().__init__(tuple(steps), tuple(chances[step] for step in steps), False)
        object.__setattr__(self, "_by_cutoff", cutoffs is not None)

    def __repr__(self) -> str:
        steps = [f"{s:g}" if not self._by_cutoff else repr(s) for s in self.shares]
        steps = [f'float("{step}")' if "inf" in step else step for step in steps]
        return f"Thresholds({'cutoffs=' if self._by_cutoff else ''}{self._listed(steps)})"

    @documented(like=Design.count_chances)
    def count_chances(self, size: int) -> Floats:
        """Not available: the number treated depends on the cluster's scores."""
        raise QiniError("Under Thresholds, the number treated depends on the cluster's scores.")

    def _cuts(self, scores: Numbers) -> tuple[Numbers, Floats, Ints]:
        """Falling cutoffs, their chances, and the step that each belongs to.

        A fraction inside a block of ties is two cutoffs: one coin for the cluster, as in a curve.
        """
        if self._by_cutoff:
            return np.array(self.shares), np.array(self.chances), np.arange(len(self.shares))
        rising, cuts = np.sort(scores), [(math.inf, self.chances[0], 0)]
        for step in range(1, len(self.shares)):
            count = max(math.floor(self.shares[step] * len(rising) + 0.5 + 1e-9), 1)
            first, end = (np.searchsorted(rising, rising[-count], s) for s in ("left", "right"))  # type: ignore
            share = (count - (len(rising) - end)) / (end - first)
            above = rising[end] if end < len(rising) else math.inf
            cuts += [(above, self.chances[step] * (1 - share), step)] if share < 1 else []
            cuts.append((rising[-count], self.chances[step] * share, step))
        cutoffs, chances, steps = map(
            np.array, zip(*sorted(cuts, key=lambda c: -c[0]), strict=True)
        )
        return cutoffs, chances, steps

    def _draw(self, cluster: Ints, scores: Numbers, uniforms: Floats) -> tuple[Floats, Bools]:
        """Each cluster's fraction or cutoff, and who is treated, from its uniform."""
        cutoffs, chances, steps = self._cuts(scores)
        by_step = np.argsort(steps, kind="stable")
        drawn = by_step[np.searchsorted(np.cumsum(chances[by_step])[:-1], uniforms, "right")]
        return np.array(self.shares)[steps[drawn]], scores >= cutoffs[drawn][cluster]

    @documented(like=Design.assign)
    def assign(  # type: ignore[override]
        self,
        df: pd.DataFrame,
        cluster: Columns = None,
        seed: int = 0,
        *,
        score: Any = None,
        strata: Columns = None,
        balance: bool = False,
        eligible: Any = None,
    ) -> pd.DataFrame:
        """Draw a threshold for each cluster, and treat its units that score above it.

        Parameters
        ----------
        score : column name or UpliftModel
            The score to test.

        Returns
        -------
        DataFrame
            On the frame's index: `treated`, and the `fraction` or `cutoff` that the cluster drew.
        """
        if cluster is None or score is None:
            raise QiniError("Thresholds needs both: assign(df, cluster=..., score=...).")
        rows = read_rows(df, seed, balance, cluster, strata, eligible, score)
        assert rows.score is not None
        drawn, treated = self._draw(rows.cluster[rows.eligible], rows.score, rows.uniforms())
        return rows.frame(treated, {"cutoff" if self._by_cutoff else "fraction": drawn})

    def _bind(self, experiment: Experiment) -> Assignment:
        """Bind the design to the first of the call's scores that the treatments follow."""
        names = experiment.names
        if names.cluster is None:
            raise QiniError("Thresholds draws one threshold for each cluster. Name the cluster.")
        bound = [
            ThresholdAssignment(experiment, policy_trial=self, score=i)
            for i in range(len(experiment.scores))
        ]
        return min(bound, key=lambda assignment: np.count_nonzero(assignment.observed_chance <= 0))

    def _in_words(self, cluster: str) -> str:
        return f"each {cluster} drew one of {len(self.shares)} thresholds on the score"

    def _limits(self, names: Names, naive: bool) -> str:
        steps, last = listing(self.shares, 12), self.shares[-1]
        tried = f"that score {last:g} or more" if self._by_cutoff else f"in the top {100 * last:g}%"
        if naive:
            return (
                f"The trial treated only units {tried} by the score that assigned it, so no "
                "estimator can show what treating any other does. That takes a trial that treats "
                "them."
            )
        everyone = last == (-math.inf if self._by_cutoff else 1)
        rest = "the rest" if everyone else f"other policies that treat only units {tried}"
        return (
            f"The trial tested only the score that assigned it, at the "
            f"{'cutoffs' if self._by_cutoff else 'fractions'} {steps}. {names.naive_call} gives "
            f"{rest}, by assuming that units do not affect each other. To explore other policies "
            "without that, let each cluster draw a treated share."
        )


def _cutoff(value: Any) -> float:
    if not is_number(value) or math.isnan(value):
        raise QiniError(f"A cutoff must be a number, not {value!r}. Use inf to treat nobody.")
    return float(value)


@dataclass(frozen=True, eq=False)
class ThresholdAssignment(Assignment):
    """A cluster's patterns are nested, so no weight of any order can do better than cluster IPW."""

    policy_trial: Thresholds = field(kw_only=True)
    score: int = 0

    @cached_property
    def _cuts(self) -> tuple[Numbers, Floats, Ints]:
        scores = self.experiment.assigned_scores or self.experiment.scores
        return self.policy_trial._cuts(np.asarray(scores[self.score]))

    @cached_property
    def _chance_before(self) -> Floats:
        """The chance of drawing a cutoff before each level."""
        return np.append(0, np.cumsum(self._cuts[1]))

    @cached_property
    def _level(self) -> Ints:
        """(n,): the first cutoff that treats each unit."""
        scores = np.asarray(self.experiment.scores[self.score], float)
        level = np.zeros(len(scores), np.min_scalar_type(len(self._cuts[0])))
        for cutoff in self._cuts[0]:  # they are few, so this beats a binary search
            level += scores < cutoff
        return level.astype(np.intp)

    @cached_property
    def _matching_cutoffs(self) -> tuple[Ints, Ints]:
        """For each cluster, the cutoffs from the first up to the second give its treatments."""
        experiment = self.experiment
        ends = np.repeat([0, 1 - len(self._chance_before)], experiment.n_clusters)
        untreated = ~experiment.treated
        cells = experiment.cluster + untreated * experiment.n_clusters
        np.maximum.at(ends, cells, np.where(untreated, -self._level, self._level))
        return ends[: experiment.n_clusters], -ends[experiment.n_clusters :]

    @cached_property
    def observed_chance(self) -> Floats:
        """(N,): the probability of each cluster's own assignment."""
        first, end = self._matching_cutoffs
        return np.maximum(self._chance_before[end] - self._chance_before[first], 0)

    @cached_property
    def propensity(self) -> Floats:  # type: ignore[override]
        return np.maximum(1 - self._chance_before[self._level], 0)

    def unit_chances(self, block: Block) -> Floats:
        p = self.propensity[block.rows]
        return np.where((p > 1e-12) & (p < 1), p, 1e-12)  # never treated: its ratio stays 1

    def log_chance(self, rows: Ints) -> Floats:
        chance = self.observed_chance[self.experiment.cluster[rows[0]]]
        return np.log(np.where(chance > 0, chance, np.inf))

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        ends = self.weights(block, order)[[0, -1]]
        return np.outer(lottery.fractions == 1, ends[1] - ends[0])

    def identified(self, block: Block, order: float) -> Bools:
        level, last = self._level[block.rows], len(self._chance_before) - 1
        top = running(level, step=np.maximum)
        return top < (running(level[::-1], last, np.minimum)[::-1] if order else last)

    def identified_at_random(self, block: Block, order: float) -> bool:
        return (order == 0 or len(block.rows) == 1) and bool(self.identified(block, 0).all())

    def untreated_chance(self) -> Floats:
        lowest = np.full(self.experiment.n_clusters, len(self._chance_before) - 1)
        np.minimum.at(lowest, self.experiment.cluster, self._level)
        return self._chance_before[lowest]

    def pair_covariance(self) -> Floats:
        return np.zeros(self.experiment.n_clusters)  # so that checks sum by cluster

    def points(self) -> tuple[Floats, Floats]:
        (cutoffs, chances, steps), mass = self._cuts, self.experiment.mass
        treats = np.cumsum(np.bincount(self._level, mass, len(cutoffs) + 1))
        amounts = np.bincount(steps, chances * treats[:-1]) / self.policy_trial.chances
        amounts = amounts.round() if mass is None else amounts
        if (mass is None or not np.ptp(mass)) and not self.policy_trial._by_cutoff:
            fractions = np.array(self.policy_trial.shares)
        else:
            amounts = np.unique(amounts)
            fractions = np.minimum(amounts / treats[-1], 1).round(12)
        if fractions[-1] < 1:
            return np.append(amounts, treats[-1]), np.append(fractions, 1)
        return amounts, fractions

    def checks(self) -> list[Check]:
        experiment, (first, end) = self.experiment, self._matching_cutoffs
        name = experiment.names.scores[self.score]
        if impossible := np.count_nonzero(self.observed_chance <= 0):
            where = "1 cluster" if impossible == 1 else f"{impossible:,} clusters"
            seen = f"in {where}, no threshold on {name!r} gives the treatments"
            otherwise = "the trial shows only the score that assigned it."
            if self._level.max() < len(self._cuts[0]):  # every unit could be treated
                otherwise += (
                    " For another, name both in df.qini.compare, with "
                    f"{experiment.names.naive_call}, which assumes that units do not affect each "
                    "other."
                )
            if other := recognise_thresholds(experiment):
                otherwise = other.advice[0].lower() + other.advice[1:]
            advice = f"{_ALL_ROWS} Otherwise, {otherwise}"
            return [Check("each cluster follows a threshold", 99, seen, advice=advice)]
        # Under the design, one over the chance of a match has a mean of 1 at every cutoff.
        w = experiment.effective_weights
        w, checks = np.ones(len(first)) if w is None else w, []
        advice = "Check the chance of each threshold."
        for cut, chance in enumerate(self._cuts[1]):
            share = chance / self.observed_chance * ((first <= cut) & (cut < end))
            expected = chance * w.sum()
            z = count_z(w @ share, expected, expected * (1 - chance))
            seen = f"about {w @ share:,.0f} clusters drew a threshold where {expected:,.0f} should"
            checks.append(Check("chances of the thresholds", z, seen, advice=advice))
        return worst(checks)


def recognise_thresholds(experiment: Experiment) -> Recognised | None:
    """The design, if each cluster's treatments follow a threshold on one of the scores."""
    for name, score in zip(experiment.names.scores, experiment.scores, strict=True):
        if isinstance(score, dict) or experiment.arm is not None:
            continue
        # A cluster's cutoff is above its best untreated score, and not above its worst treated.
        low, high = np.full((2, experiment.n_clusters), [[-np.inf], [np.inf]])
        np.maximum.at(low, experiment.cluster, np.where(experiment.treated, -np.inf, score))
        np.minimum.at(high, experiment.cluster, np.where(experiment.treated, score, np.inf))
        if (low >= high).any() or np.count_nonzero(np.isfinite(low) & np.isfinite(high)) < 20:
            continue
        cutoffs, left = [math.inf], high < np.inf
        while left.any() and len(cutoffs) <= _MAX_CUTOFFS:  # the fewest that explain them all
            if low[left].max() == -math.inf:  # the rest are treated whole
                cutoffs.append(-math.inf)
                left[:] = False
                break
            lowest = high[left & (low == low[left].max())].min()
            cutoffs.append(float(high[left & (high > low[left].max()) & (high <= lowest)].min()))
            left &= (low >= cutoffs[-1]) | (high < cutoffs[-1])
        if left.any():
            continue
        fits = ((low[:, None] < cutoffs) | np.isinf(low)[:, None]) & (high[:, None] >= cutoffs)
        patterns, counts = np.unique(fits[high > low], axis=0, return_counts=True)
        patterns, counts = patterns[patterns.any(axis=1)], counts[patterns.any(axis=1)]
        chances = np.full(len(cutoffs), 1 / len(cutoffs))
        for _ in range(500):  # EM, as a cluster often fits several
            chances *= counts / (patterns @ chances) @ patterns / counts.sum()
        if chances[0] > 0.002:
            design = Thresholds(cutoffs=dict(zip(cutoffs, chances.round(3).tolist(), strict=True)))
            advice = (
                f"If the clusters drew them at random, pass design=qinikit.designs.{design!r}, or "
                "better the Thresholds that were used."
            )
            if not chances.round(3).all():  # a few clusters fit none of the cutoffs that are left
                advice = "Check that design= has the Thresholds, and score the values, of the draw."
            return Recognised(design, f"a threshold on {name!r} for each cluster", advice)
    return None
