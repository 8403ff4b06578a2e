"""Several arms, drawn by unit or by whole cluster. A step moves one unit to a dearer arm."""

from functools import cached_property, reduce

import numpy as np

from qinikit._arrays import Block, Bools, Floats, Ints, Moves, running
from qinikit._inputs.clusters import one_per_cluster
from qinikit._inputs.experiment import Experiment
from qinikit.designs._assignment import Assignment, Propensity, along_coins, independent_matches
from qinikit.designs._design import WholeClusters
from qinikit.designs._lottery import Lottery
from qinikit.designs._tally import Check, Recognised, count_z, worst


def _moves(block: Block) -> Moves:
    """Each step's arm before and after it. With one score, these are the first two arms."""
    return block.moves or (np.zeros_like(block.rows), np.ones_like(block.rows))


class ArmAssignment(Assignment):
    """Each unit draws its own arm."""

    several_arms = True

    @cached_property
    def by_arm(self) -> list[Propensity]:
        return self.arm_chances()

    @cached_property
    def _arm(self) -> Ints:
        assert self.experiment.arm is not None
        return self.experiment.arm.astype(np.int8)  # small, since every block looks it up

    @cached_property
    def _own_chance(self) -> Floats:
        return np.select([self._arm == code for code in range(len(self.by_arm))], self.by_arm)

    def _drawn(self, rows: Ints) -> tuple[Ints, Floats]:
        """Each unit's arm, and one over its chance."""
        arm = self._arm[rows]
        if any(map(np.ndim, self.by_arm)):
            return arm, 1 / self._own_chance[rows]
        return arm, (1 / np.array(self.by_arm)).take(arm)

    @property
    def propensity(self) -> Propensity:
        return 1 - self.by_arm[0]

    def untreated_chance(self) -> Floats:
        return np.exp2(-independent_matches(self.experiment, np.inf, self.by_arm[0])[1])

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        scores = self.experiment.scores
        offered = {arm for s in scores for arm in (s if isinstance(s, dict) else [1])}
        ends = self.by_arm[0], reduce(np.minimum, (self.by_arm[arm] for arm in offered))
        return [independent_matches(self.experiment, order, chance) for chance in ends]

    def ratios(self, block: Block) -> tuple[Floats, Floats]:
        arm, inverse = self._drawn(block.rows)
        none, before, after = ((arm == given) * inverse for given in (0, *_moves(block)))
        return none / block.slots, after - before

    def weights(self, block: Block, order: float) -> Floats:
        (arm, inverse), moves, slots = self._drawn(block.rows), _moves(block), block.slots
        if order >= len(arm) // slots:
            change = (arm == moves[0]).astype(np.intp) - (arm == moves[1])
            misses = running(change, start=(arm != 0).sum(axis=0) // slots)
            return np.where(misses == 0, np.exp(np.log(inverse).sum(axis=0) / slots), 0)
        # A step swaps one factor for another, which is simple for the sums of their powers.
        # Newton's identities turn those into the sums of products.
        factors = [(arm == given) * inverse - 1 for given in (0, *moves)]
        powers: list[Floats] = []
        products = [np.ones((1, 1))]
        for k in range(1, int(order) + 1):
            none, before, after = (factor**k for factor in factors)
            powers.append(running(after - before, start=none.sum(axis=0) / slots))
            terms = ((-1) ** i * powers[i] * products[-1 - i] for i in range(k))
            products.append(reduce(np.add, terms) / k)
        return reduce(np.add, products)

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        start, change = self.ratios(block)  # each unit has one step, to the one arm on offer
        if order < len(start):
            return along_coins(start - 1, change, int(order), lottery)
        q = lottery.fractions
        return np.array([(start + x * change).prod(axis=0) for x in q]) - start.prod(axis=0)


def _all_in(block: Block, arm: Ints | int) -> Bools:
    """(S + 1, n): whether the policy puts all of a cluster's units in that arm."""
    (before, after), size = _moves(block), len(block.rows) // block.slots
    joined = running((after == arm).astype(np.intp) - (before == arm))
    return joined + size * (np.asarray(arm) == 0) == size


class WholeArmAssignment(ArmAssignment):
    """Each cluster draws one arm, and so shows only the policies that put all its units in it."""

    whole_clusters = True

    def weights(self, block: Block, order: float) -> Floats:
        arm, inverse = self._drawn(block.rows[0])
        return _all_in(block, arm) * inverse

    def random_weights(self, block: Block, order: float, lottery: Lottery) -> Floats:
        ends = self.weights(block, order)[[0, -1]]
        q = lottery.fractions
        return np.outer(q if len(block.rows) == 1 else q == 1, ends[1] - ends[0])

    def identified(self, block: Block, order: float) -> Bools:
        if order == 0:
            return super().identified(block, order)
        return np.any([_all_in(block, arm) for arm in range(_moves(block)[1].max() + 1)], axis=0)

    def identified_at_random(self, block: Block, order: float) -> bool:
        return order == 0 or len(block.rows) == 1

    def end_matches(self, order: float) -> list[tuple[Ints, Floats]]:
        return []

    def untreated_chance(self) -> Floats:
        return self.experiment.per_cluster(np.broadcast_to(self.by_arm[0], self.experiment.n_units))

    def pair_covariance(self) -> Floats:
        untreated = self.untreated_chance()
        return untreated * (1 - untreated)

    def checks(self) -> list[Check]:
        experiment, checks = self.experiment, []
        drawn = one_per_cluster(self._arm, experiment.cluster)
        if drawn is None:
            seen = "some clusters hold units of more than one arm"
            advice = (
                "If each unit drew its own arm, leave design= out. If some could not be treated, "
                "name eligible=."
            )
            return [Check("one arm in each cluster", 99, seen, advice=advice)]
        w = experiment.effective_weights
        w = np.ones(len(drawn)) if w is None else w
        for arm, label in enumerate(experiment.names.arms):
            p = experiment.per_cluster(np.broadcast_to(self.by_arm[arm], experiment.n_units))
            count, expected = w @ (drawn == arm), w @ p
            seen = f"{count:,.0f} clusters drew {label!r}, where {expected:,.1f} are expected"
            z = count_z(float(count), float(expected), float(w @ (p * (1 - p))))
            checks.append(Check("chances of the arms", z, seen, advice="Check each arm's chance."))
        return worst(checks)


def recognise_whole_arms(experiment: Experiment) -> Recognised | None:
    """The design, if each whole cluster got one of several arms."""
    drawn = None if experiment.arm is None else one_per_cluster(experiment.arm, experiment.cluster)
    if drawn is None or np.count_nonzero(experiment.sizes > 1) < 10:
        return None
    shares = np.bincount(drawn, experiment.effective_weights)
    chances = dict(
        zip(experiment.names.arms, (shares / shares.sum()).round(3).tolist(), strict=True)
    )
    call = f"Pass design=qinikit.designs.WholeClusters({chances}), with the chances that were used."
    design = WholeClusters(dict(zip(chances, (shares / shares.sum()).tolist(), strict=True)))
    return Recognised(design, "one arm for each whole cluster", call)
