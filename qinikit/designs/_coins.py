"""An independent coin for each unit: the design of the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qinikit._arrays import running
from qinikit._types import Bools, Floats, Ints
from qinikit.designs._seam import Assignment, Moves, Propensity, TwoArmDraw, independent_matches


def symmetric_sums(factors: Floats, beta: int) -> list[Floats]:
    """For k = 1 … β, the sum of all products of k among the first m factors: each (M + 1, n).

    A product either ends at factor m or earlier, so each order is a running sum of the last.
    """
    sums = [running(factors)]
    for _ in range(beta - 1):
        sums.append(running(factors * sums[-1][:-1]))
    return sums


def along_coins(start: Floats, change: Floats, beta: int, q: Floats) -> Floats:
    """The order-β weight of the factors start + q·change, less that at q = 0."""
    from numpy.polynomial import chebyshev

    # The weight is a polynomial of degree β in q, so its values at β + 1 nodes give all others.
    nodes = chebyshev.chebpts2(beta + 1)  # from −1 (q = 0) to 1
    weights = np.array(
        [sum(s[-1] for s in symmetric_sums(start + (x + 1) / 2 * change, beta)) for x in nodes]
    )
    spread = chebyshev.chebvander(2 * q - 1, beta) @ np.linalg.inv(
        chebyshev.chebvander(nodes, beta)
    )
    spread[q == 0] = 0
    return spread @ (weights - weights[0])


@dataclass(frozen=True, eq=False)
class CoinDraw(TwoArmDraw):
    rows: Ints
    treated: Bools
    p: Propensity

    def log_chance(self, columns: Any = slice(None)) -> Floats:
        treated = self.treated[:, columns]
        if isinstance(self.p, np.ndarray):
            p = self.p[:, columns]
            return np.log(np.where(treated, p, 1 - p)).sum(axis=0)
        count = treated.sum(axis=0)
        return count * np.log(self.p) + (len(treated) - count) * np.log1p(-self.p)

    def low_weights(self, order: int) -> Floats:
        p, change = self.p, self.contrast()
        if order == 1:
            return running(change, start=1 - (p * change).sum(axis=0))
        top = symmetric_sums((1 - p) * change, order)
        rest = [sums[::-1] for sums in symmetric_sums((-p * change)[::-1], order)]
        # A subset takes k units from the treated top, and at most β − k from the untreated rest.
        weights, up_to = top[-1], np.ones_like(top[-1])
        for k in range(1, order + 1):
            up_to += rest[k - 1]
            weights += up_to * top[order - k - 1] if k < order else up_to
        return weights

    def low_random_weights(self, order: int, q: Floats) -> Floats:
        change = self.contrast()
        if order == 1:
            return np.outer(q, change.sum(axis=0))
        return along_coins(-self.p * change, change, order, q)


@dataclass(frozen=True, eq=False)
class CoinAssignment(Assignment):
    propensity: Propensity

    def draw(self, steps: Ints, moves: Moves | None) -> CoinDraw:
        p = self.propensity
        return CoinDraw(
            steps, self.experiment.treated[steps], p[steps] if isinstance(p, np.ndarray) else p
        )

    @property
    def chance(self) -> Propensity:
        return self.propensity

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        p = self.propensity
        return [independent_matches(self.experiment, order, chance) for chance in (1 - p, p)]

    def untreated_chance(self) -> Floats:
        return np.exp2(-independent_matches(self.experiment, np.inf, 1 - self.propensity)[1])
