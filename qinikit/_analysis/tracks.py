"""Running one estimator along some cuts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qinikit._analysis.cuts import Axis, Cuts, cut
from qinikit._analysis.source import Source
from qinikit._engine.layout import Block, Layout
from qinikit._engine.part import Part
from qinikit._engine.terms import AtRandom, Steps, Terms, take_steps
from qinikit._models import modelled, regression
from qinikit._models.augment import Response
from qinikit._models.ridge import UNMODELLED
from qinikit._types import Bools, Floats, Numbers
from qinikit._uncertainty.support import unseen_outcome
from qinikit._uncertainty.track import Doubt, TermsOf, Track, all_sums
from qinikit.designs._seam import Draw
from qinikit.estimators._rule import Estimator


@dataclass(frozen=True, eq=False)
class Rule:
    """What a part needs to run an estimator. It travels to Dask's workers, so it holds no rows."""

    estimator: Estimator
    axis: Axis
    layout_of: Callable[[Part], Layout]
    fractions: Floats
    at_random: bool

    def draw(self, part: Part, block: Block) -> Draw:
        moves = part.ladder(self.axis.score, self.axis.by_spend).moves
        return part.assignment.draw(block.rows, moves)

    def _steps(self, part: Part, response: Floats) -> Steps:
        with np.errstate(all="ignore"):  # spread_of refuses what overflowed
            return take_steps(
                self.layout_of(part), lambda b: self.estimator.terms(self.draw(part, b), response)
            )

    def _random(self, part: Part, response: Floats, block: Block) -> Floats:
        return self.estimator.random_gain(self.draw(part, block), response, self.fractions)

    def _terms(self, part: Part, response: Floats) -> Terms:
        if self.at_random:
            return AtRandom(self.layout_of(part), partial(self._random, part, response))
        return self._steps(part, response)

    def terms(self, response: Response, part: Part) -> Terms:
        return self._terms(part, part.weighted(response.values_of(part)))

    def weights(self, part: Part) -> tuple[Terms, Floats]:
        """The weights themselves: their change from treating none, and their value there."""
        ones = (1 / part.experiment.sizes)[part.experiment.cluster]
        steps = self._steps(part, ones)
        return self._terms(part, ones) if self.at_random else steps, steps.origin

    def unseen(self, response: Response, centre: float, n: int, part: Part) -> Floats:
        values = response.values_of(part)
        values = part.weighted(values - centre if centre else values)
        return unseen_outcome(part, self.estimator, values, self.layout_of(part), self.fractions, n)

    def unidentified(self, part: Part) -> Floats:
        """How many clusters the design cannot show under each policy, or under treating none."""
        layout, order = self.layout_of(part), self.estimator.order
        steps = take_steps(layout, lambda block: 1.0 * ~self.draw(part, block).identified(order))
        found = steps.plain_sums.total + 2 * steps.origin.sum()
        if self.at_random:
            draws = (self.draw(part, block) for block in layout.blocks)
            found[1:-1] = found[0] + sum(not d.identified_at_random(order) for d in draws)
        return found


def _measure(terms_of: TermsOf, unseen: Callable[[Part], Floats], part: Part) -> tuple[Any, ...]:
    return *all_sums(terms_of, part), unseen(part)


def _totals(rule: Rule, responses: list[Response], part: Part) -> Floats:
    return np.array([rule.terms(response, part).sums().total for response in responses])


@dataclass(frozen=True, eq=False)
class Setup:
    """An estimator that is ready to run at any cuts of one score."""

    source: Source
    axis: Axis
    estimator: Estimator
    responses: list[Response]  # the outcome, and any cost
    model: regression.Model | None = None
    skips_none: bool = False

    @property
    def dense(self) -> bool:
        centred = self.estimator.modelled or self.responses[0].model is not None
        return centred or self.skips_none

    def cut(self, amounts: Numbers, fractions: Floats | None = None, ties: str = "") -> Cuts:
        fractions = amounts / self.axis.total if fractions is None else fractions
        return cut(self.source, self.axis, amounts, fractions, self.dense, ties)

    def _rule(self, cuts: Cuts, at_random: bool = False) -> Rule:
        return Rule(self.estimator, self.axis, cuts.layout_of, cuts.fractions, at_random)

    def identified(self, cuts: Cuts, at_random: bool = False) -> Bools:
        if not self.source.blueprint.may_not_identify:
            return np.ones(len(cuts.amounts), bool)
        unknown = self.source.parts.gather(self._rule(cuts, at_random).unidentified)
        return (unknown < 1e-9) | (cuts.amounts == 0)

    def means(self, cuts: Cuts) -> Floats:
        """(responses, points): the gains alone, which is quicker than their tracks."""
        parts, n = self.source.parts, self.source.census.n_clusters
        if self.model is None:
            return parts.gather(partial(_totals, self._rule(cuts), self.responses)) / n
        values = self._slopes(cuts, self._rule(cuts))[-1]
        return values - values[:, :1]

    def _slopes(self, cuts: Cuts, rule: Rule) -> tuple[Any, Any, Floats, Floats]:
        """The model's walk, the weights, d at each point, and each response's centred values."""
        assert self.model is not None
        parts, n = self.source.parts, self.source.census.n_clusters
        along = self.cut(cuts.amounts, ties="all") if rule.at_random else cuts
        if self.model not in along.memo:
            along.memo[self.model] = parts.keep(partial(modelled.walk, self.model, along.layout_of))
        walk_of, weights_of = along.memo[self.model], parts.keep(rule.weights)
        d, weighted = parts.gather(partial(modelled.slopes, self.model, walk_of, weights_of))
        values = [
            d @ r.coefficients + y for r, y in zip(self.model.ridges, weighted.T, strict=True)
        ]
        return walk_of, weights_of, d / n, np.array(values) / n

    def redrawn(self, cuts: Cuts, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """Each (points, columns), for other centred totals of clusters that are all in memory.

        The regression's gains; its gains if its priors did not follow the data; and its doubts.
        """
        part, model = self.source.parts.local, self.model
        assert part is not None and model is not None
        _, weights_of, d, _ = self._slopes(cuts, self._rule(cuts))
        ridges, held = regression.refit(model, part, totals)
        d, direct = d - d[0], weights_of(part)[0].cross(totals) / len(totals)
        doubts = [np.linalg.norm(d @ ridge.doubt, axis=1) for ridge in ridges]
        fitted = np.transpose([ridge.coefficients for ridge in ridges])
        return direct + d @ fitted, direct + d @ held, np.transpose(doubts)

    def tracks(self, cuts: Cuts, at_random: bool = False) -> list[Track]:
        source, rule, model = self.source, self._rule(cuts, at_random), self.model
        parts, n = source.parts, source.census.n_clusters
        sampling, exact = source.sampling(self.estimator.order == 0), cuts.amounts == 0
        identified, tracks = self.identified(cuts, at_random), []
        if model is not None:
            walk_of, weights_of, d, values = self._slopes(cuts, rule)
            unmodelled = UNMODELLED * parts.gather(partial(modelled.mixed_clusters, walk_of)) / n
        for index, response in enumerate(self.responses):
            centre, doubt = 0.0, None
            make: TermsOf = partial(rule.terms, response)
            if model is not None:
                ridge, centre = model.ridges[index], model.unit_means[index]
                moves = n * (d - d[0]) @ ridge.inverse
                make = partial(modelled.terms, model, index, walk_of, weights_of, moves)
                loadings = np.column_stack([d @ ridge.doubt, unmodelled * ridge.effect])
                doubt = Doubt(loadings, ridge, values[index, 0])
            terms_of = parts.keep(make)
            unseen_of = partial(rule.unseen, response, centre, n)
            sums, areas, unseen = parts.gather(partial(_measure, terms_of, unseen_of))
            shift = np.zeros(len(exact))
            if model is not None:
                sums = sums.where(~exact)
                shift = values[index] - values[index, 0] - sums.total / n
            tracks.append(
                Track(
                    parts,
                    terms_of,
                    sampling,
                    sums,
                    areas,
                    unseen * ~exact,
                    exact,
                    identified,
                    shift,
                    doubt,
                )
            )
        return tracks

    def unseen_at_end(self, cuts: Cuts, part: Part) -> float:
        """A value, unlike a gain, can miss outcome even where it treats none."""
        centre = 0.0 if self.model is None else self.model.unit_means[0]
        return self._rule(cuts).unseen(self.responses[0], centre, part.experiment.n_clusters, part)[
            -1
        ]

    def value_terms(self, cuts: Cuts, gain: Track, part: Part) -> tuple[Floats, Layout, float]:
        """Each cluster's term for V(π) at the last point, and the estimate less their mean."""
        terms, experiment = gain.terms_of(part), part.experiment
        found = terms.combine(1.0 * (np.arange(terms.n_points) == terms.n_points - 1))
        taken = experiment.outcome - self.responses[0].values_of(part)
        if self.model is None:  # the prediction that augmentation took away goes back in
            assert isinstance(terms, Steps)
            back = experiment.totals(part.weighted(taken))[terms.layout.clusters]
            return found + terms.origin + back, terms.layout, 0.0
        assert isinstance(terms, modelled.Modelled)
        _, weights_of, d, values = self._slopes(cuts, self._rule(cuts))
        found += terms.prediction.origin + weights_of(part)[1] * terms.residual
        found += terms.moved_by(len(found) * d[0] @ self.model.ridges[0].inverse)
        back = experiment.totals(part.weighted(taken + self.model.unit_means[0]))
        return found + back[terms.layout.clusters], terms.layout, values[0, -1] - found.mean()
