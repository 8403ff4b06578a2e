"""The bias that a penalty could cause, which a bias-aware interval allows for.

A penalised weight misses a known part of each shape. The data give the size of the shapes, in
`penalty.py`. tutorials/reference/estimators.md has the formulas.
"""

from dataclasses import dataclass, replace

import numpy as np

from qinikit._arrays import Floats
from qinikit._core.terms import Layout
from qinikit.designs._assignment import Assignment
from qinikit.estimators._rule import Ridge

#: The allowance, over the effect's size times the root mean square of what is missed.
ALLOWANCE = 1.3
#: Two scores' shapes are not quite the same. Their difference keeps this share of one curve's
#: allowance, up to the second figure in standard errors: those vanish as the scores come together.
UNSHARED, MOST_UNSHARED = 0.15, 0.8


@dataclass(frozen=True)
class Prior:
    """How large the curvature in one response is taken to be."""

    penalty: float
    effect: float  # per cluster
    jump: float  # the size of one at the first treated unit, or the last
    sign: int  # 1 where the effect is clearly positive, and so a jump is taken to be; or else 0
    end_harms: bool = False  # whether the data show the first or last treated unit doing harm
    last_drop: float = 0.0  # how far down the last jump may go, though its sign is 1


@dataclass(frozen=True, eq=False)
class Bias:
    """The bias that the penalty could cause in some figures. Each array has a row for each."""

    prior: Prior
    smooth: Floats  # (figures, r): this times r independent standard normals
    jumps: Floats  # (figures, 2): what each would add to the estimate, if it went up
    unshared: Floats  # (figures, r): as `smooth`, in a difference of two scores

    @staticmethod
    def of(missed: Floats, prior: Prior) -> "Bias":
        """The bias, from what the weights miss of each shape, (figures, shapes).

        The first jump's shape is only half a step, so it counts twice.
        """
        smooth = ALLOWANCE * prior.effect * missed / np.sqrt(missed.shape[1])
        return Bias(prior, smooth, prior.jump * missed[:, -2:] * [2, 1], smooth[:, :0])

    def under(self, prior: Prior) -> "Bias":
        """Return this bias rescaled to another prior."""
        if not self.prior.effect:
            return self
        smooth, jump = prior.effect / self.prior.effect, prior.jump / self.prior.jump
        return Bias(prior, smooth * self.smooth, jump * self.jumps, smooth * self.unshared)

    def combined(self, weights: Floats) -> "Bias":
        """The bias in weighted sums of the figures, one sum for each row of `weights`."""
        return Bias(self.prior, *(weights @ x for x in (self.smooth, self.jumps, self.unshared)))

    def allowance(self, se: Floats) -> Floats:
        smooth, unshared = (np.linalg.norm(x, axis=1) for x in (self.smooth, self.unshared))
        return np.hypot(smooth, np.minimum(unshared, MOST_UNSHARED * se))

    def jump_margins(self) -> Floats:
        """(2, figures): how far a jump could put the truth below the estimate, and above it."""
        if not self.prior.sign:
            return np.tile(np.abs(self.jumps).max(axis=1), (2, 1))
        drop = np.abs(self.jumps[:, 1]) * self.prior.last_drop / self.prior.jump
        return np.maximum([self.jumps.max(axis=1), (-self.jumps).max(axis=1)], drop)


def missed_shapes(
    assignment: Assignment, layout: Layout, ridge: Ridge, penalty: float, at_random: bool = False
) -> tuple[Floats, Floats, float]:
    """What the weights miss of each shape: in the gains (points, J), and in the value of treating
    none (J,). Both are sums over the units, whose total weight comes last."""
    ranking, weights = layout.ranking, assignment.experiment.unit_weights
    origin, units = np.zeros(ridge.n_shapes), 0.0
    gains = np.zeros((len(layout.fractions) if at_random else ranking.n_cuts, ridge.n_shapes))
    for block in layout.blocks:
        size = len(block.rows)
        for distribution, own, times in assignment.groups(block.rows):
            missed, tiers = size * ridge.missed(distribution, penalty * times), block.tiers[:, own]
            w = None if weights is None else weights[block.rows[:, own]]
            clusters = tiers.shape[1] if w is None else w[0].sum()
            origin, units = origin + clusters * missed[0], units + clusters * size
            if at_random:
                gains += clusters * layout.lottery.counts(size) @ (missed - missed[0])
                continue
            cells = (tiers * size + np.arange(size)[:, None]).ravel()
            steps = np.bincount(cells, None if w is None else w.ravel(), len(gains) * size)
            gains += steps.reshape(-1, size) @ np.diff(missed, axis=0)
    return gains if at_random else ranking.at_points(gains.cumsum(axis=0)), origin, units


def of_difference(first: Bias | None, second: Bias | None, times: float = 1) -> Bias | None:
    """The bias in one curve less a multiple of another."""
    if second is None:
        return first
    if first is None:
        return Bias(second.prior, -times * second.smooth, -times * second.jumps, second.unshared)
    a, b = first.prior, second.prior
    alike = a.penalty == b.penalty and first.smooth.shape == second.smooth.shape
    if not alike or times != 1:  # other estimators or responses: nothing cancels
        unsigned = Prior(a.penalty, a.effect, a.jump, sign=0)
        jumps = np.abs(first.jumps) + np.abs(times * second.jumps)
        return Bias(
            unsigned, np.hstack([first.smooth, times * second.smooth]), jumps, first.unshared
        )
    # One response under one weight: the same shapes bend both curves, so only what they miss
    # differently is left.
    both = replace(
        a, effect=max(a.effect, b.effect), jump=max(a.jump, b.jump), sign=max(a.sign, b.sign)
    )
    first, second = first.under(both), second.under(both)
    unshared = UNSHARED * (first.smooth + second.smooth) / 2
    return Bias(both, first.smooth - second.smooth, first.jumps - second.jumps, unshared)
