"""One call's experiment and request. Its curves share the checks, models and layouts."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._analysis import auto, selection
from qinikit._analysis.cautions import cautions_of, check_suits, why_unidentified
from qinikit._analysis.cuts import Axis, Cuts, axes_of
from qinikit._analysis.fit import Fit, run
from qinikit._analysis.source import Source, blueprint_of, one_part, source_of
from qinikit._analysis.tracks import Setup
from qinikit._errors import QiniError
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit._models.augment import Response, augment, plain_responses
from qinikit._models.families import LEVELS
from qinikit._models.models import check_model
from qinikit._models.regression import Model, fit_model
from qinikit.estimators._beta import of_order
from qinikit.estimators._rule import Estimator


def read_source(df: Any, request: Request, ranked_by: str | None, several: bool = False) -> Source:
    roles = assign_roles(df, request, ranked_by, several)
    experiment = read_experiment(df, roles, request)
    blueprint = blueprint_of(experiment, request.randomisation.design)
    return source_of(one_part(experiment, blueprint), experiment.source, blueprint, request, roles)


def model_of(source: Source, axis: Axis, responses: list[Response]) -> Model:
    levels = source.parts.rank(axis.score, axis.by_spend, axis.grid(LEVELS))
    return fit_model(
        source.parts, axis.score, axis.by_spend, levels, responses, source.census.n_clusters
    )


class Analysis:
    def __init__(self, source: Source, model: Any = None) -> None:
        self.source, self._model = source, model
        part = source.parts.local
        self._has_covariates = bool(part and part.experiment.covariates)
        if model is not None:
            check_model(model)
        if self._has_covariates and isinstance(model, str) and model == "mean":
            raise QiniError('model="mean" would ignore the covariates. Leave out one or the other.')
        self.augmented = model is not None or self._has_covariates
        #: Set it before pairing a centred curve with a plain one, so that both hold all clusters.
        self.skips_none = False
        self._cuts: dict[tuple[int, int, bool], Cuts] = {}
        self._residuals: dict[bool, list[Response]] = {}
        self._models: dict[int, Model] = {}
        self._choices: dict[str, Any] = {}
        self._fits: dict[Any, Fit] = {}

    @classmethod
    def read(
        cls, df: Any, request: Request, ranked_by: str = "score", several: bool = False
    ) -> "Analysis":
        return cls(read_source(df, request, ranked_by, several), request.method.model)

    @cached_property
    def axes(self) -> list[Axis]:
        return axes_of(self.source)

    @cached_property
    def centred(self) -> "Analysis":
        """The same, with at least the outcome's mean taken out."""
        if self.augmented:
            return self
        other = type(self)(self.source, "mean")
        other._cuts = self._cuts
        return other

    def residuals(self, by_unit: bool) -> list[Response]:
        method, part = self.source.method, self.source.local("An outcome model")
        return augment(part.experiment, self._model, by_unit, method.folds, method.seed)

    def _responses(self, estimator: Estimator) -> list[Response]:
        # The regression centres by itself, and takes covariates as features.
        own = self._model is None or (isinstance(self._model, str) and self._model == "mean")
        if not self.augmented or (estimator.modelled and own):
            return plain_responses(self.source.names.cost is not None)
        if estimator.by_unit not in self._residuals:
            self._residuals[estimator.by_unit] = self.residuals(estimator.by_unit)
        return self._residuals[estimator.by_unit]

    def bare_fit(self, estimator: Estimator, score: int, n_points: int) -> Fit:
        """With no cautions, and even if no point is identified."""
        key = (estimator.name, estimator.order, score, n_points)
        if key in self._fits:
            return self._fits[key]
        source, axis = self.source, self.axes[score]
        check_suits(estimator, source)
        responses = self._responses(estimator)
        if estimator.modelled and score not in self._models:
            self._models[score] = model_of(source, axis, responses)
        model = self._models[score] if estimator.modelled else None
        setup = Setup(source, axis, estimator, responses, model, self.skips_none)
        if source.ranked_by == "policy":  # a policy is a curve of one step
            n_points = 1
        if (score, n_points, setup.dense) not in self._cuts:
            self._cuts[score, n_points, setup.dense] = self._cut(setup, n_points)
        self._fits[key] = run(setup, self._cuts[score, n_points, setup.dense])
        return self._fits[key]

    def _cut(self, setup: Setup, n_points: int) -> Cuts:
        if self.source.ranked_by != "policy":
            return setup.cut(setup.axis.grid(n_points), np.arange(n_points + 1) / n_points)
        ladder = self.source.local("A policy's value").ladder(0)
        treats = ladder.priority > 0
        amount = np.count_nonzero(treats) if ladder.mass is None else ladder.mass @ treats
        return setup.cut(np.array([0, amount]))

    def fit(self, estimator: Estimator | str, score: int = 0) -> Fit:
        """Run an estimator, or the one that a named rule chooses for all the call's scores."""
        analysis, notes = self, {}
        if isinstance(estimator, str):
            if estimator not in self._choices:
                self._choices[estimator] = self._choose(estimator)
            analysis = self.centred if estimator == "auto" else self
            estimator, notes = self._choices[estimator]
        result = replace(analysis.bare_fit(estimator, score, self.source.n_points), **notes)
        if not result.gain.identified[1:].any():
            raise QiniError(
                f"The design identifies no such policy for the {estimator.title} estimator. "
                + why_unidentified(self.source, estimator)
            )
        return replace(result, cautions=cautions_of(result))

    def _choose(self, rule: str) -> tuple[Estimator, dict[str, Any]]:
        scores = range(len(self.axes))
        if rule == "auto":
            estimator, reason = auto.choose(self.source, self.centred.bare_fit, scores)
            return estimator, {"reason": reason}
        choices = [selection.choose_beta(rule[5:], self.source, self.bare_fit, s) for s in scores]
        choice = max(choices, key=lambda choice: choice.beta)
        return of_order(choice.beta), {"choice": choice}
