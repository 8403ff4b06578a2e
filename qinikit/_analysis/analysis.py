"""One call's experiment and settings. Its curves share the checks, models and layouts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinikit._analysis import selection
from qinikit._analysis.fit import Fit, Plan, fit, plain_responses, plan, support_cautions
from qinikit._errors import QiniError
from qinikit._inputs.reading import read_experiment
from qinikit._inputs.settings import read_settings
from qinikit._models.augment import Response, augment
from qinikit._models.models import check_model
from qinikit.designs._checks import Check, check_design, design_cautions
from qinikit.estimators._beta import of_order
from qinikit.estimators._registry import check_suits
from qinikit.estimators._rule import Estimator


class Analysis:
    def __init__(
        self,
        df: pd.DataFrame,
        arguments: Mapping[str, Any],
        ranked_by: str = "score",
        several: bool = False,
    ) -> None:
        self.experiment = experiment = read_experiment(df, arguments, ranked_by, several)
        self.settings = read_settings(arguments, experiment.n_units, experiment.cost is not None)
        self._is_policy = ranked_by == "policy"
        self._model = model = arguments.get("model")
        if model is not None:
            check_model(model)
        if experiment.covariates and isinstance(model, str) and model == "mean":
            raise QiniError('model="mean" would ignore the covariates. Leave out one or the other.')
        self.augmented = model is not None or bool(experiment.covariates)
        self._plans: dict[tuple[int, int], Plan] = {}
        self._choices: dict[str, selection.Choice] = {}
        self._residuals: dict[bool, list[Response]] = {}

    @cached_property
    def checks(self) -> list[Check]:
        return check_design(self.experiment, self._is_policy)

    @property
    def cautions(self) -> list[str]:
        return [*self.experiment.source.cautions, *design_cautions(self.experiment, self.checks)]

    def _plan(self, score: int, n_points: int) -> Plan:
        if (score, n_points) not in self._plans:
            experiment, counts = self.experiment, None
            if self._is_policy:  # a policy is a curve of one step
                counts = np.array([0, np.count_nonzero(experiment.scores[score])])
            settings = replace(self.settings, n_points=n_points)
            self._plans[score, n_points] = plan(experiment, settings, score, self.augmented, counts)
        return self._plans[score, n_points]

    def _responses(self, by_unit: bool) -> list[Response]:
        if not self.augmented:
            return plain_responses(self.experiment)
        if by_unit not in self._residuals:
            folds, seed = self.settings.folds, self.settings.seed
            self._residuals[by_unit] = augment(self.experiment, self._model, by_unit, folds, seed)
        return self._residuals[by_unit]

    def _choose(self, rule: str) -> selection.Choice:
        """Scores under comparison share one β, the highest that any of them calls for."""
        if rule not in self._choices:
            grids = (self._plan(i, selection.N_POINTS) for i in range(len(self.experiment.scores)))
            choices = [
                selection.choose_beta(rule, grid, self._responses(False)[0]) for grid in grids
            ]
            self._choices[rule] = max(choices, key=lambda choice: choice.beta)
        return self._choices[rule]

    def fit(self, estimator: Estimator | str, score: int = 0) -> Fit:
        """Run an estimator, or the one that a named rule for β chooses."""
        choice = None
        if isinstance(estimator, str):
            choice = self._choose(estimator)
            estimator = of_order(choice.beta)
        check_suits(estimator, self.experiment)
        ranked = self._plan(score, self.settings.n_points)
        result = fit(ranked, estimator, self._responses(estimator.by_unit))
        cautions = self.cautions + support_cautions(result, result.gain.spread)
        return replace(result, cautions=tuple(cautions), choice=choice)
