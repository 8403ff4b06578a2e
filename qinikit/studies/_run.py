"""Running a study: in each repetition, a sample, its true curves and each estimator's attempt."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qinikit import _progress
from qinikit._arrays import Floats
from qinikit._core.analysis import CheckedExperiment, analyse
from qinikit._core.estimate import estimate
from qinikit._errors import QiniError, between, is_number, no_unknown, warn, whole
from qinikit._inputs.request import Request
from qinikit._inputs.roles import assign_roles
from qinikit._simulator.market import PARAMETERS, Market, columns_of, simulate
from qinikit._simulator.world import check_memory
from qinikit.estimators._registry import FIVE, look_up

#: What a study reads from a frame, unless an estimator's own arguments say otherwise.
ROLES = {
    "cluster": "buyer",
    "treatment": "treated",
    "outcome": "bought",
}
_RANDOMISATION = {"propensity", "design", "saturation", "strata"}
FIELDS = ("gain", "se", "lower", "upper")
#: The columns of a study's results that are not settings.
RESERVED = (
    *("repetition", "estimator", "noise", "fraction"),
    *("gain", "se", "lower", "upper", "truth", "warned"),
)


@dataclass(frozen=True)
class StudyRecipe:
    """All that a worker needs, besides the setting and the repetition's seed."""

    estimators: Mapping[str, Any]  # arguments of qini, or a function
    arguments: Mapping[str, Any]
    generator: Callable[..., Any] | None
    noise: tuple[float, ...]
    n_points: int
    seed: int

    def _request(self, spec: Mapping[str, Any], setting: Mapping[str, Any]) -> Request:
        """The frame's own design holds, unless the user says how the treatment was drawn."""
        given = {**ROLES, "score": "score", **self.arguments, **spec, "n_points": self.n_points}
        design = None if self.generator else setting.get("design")
        if not _RANDOMISATION & set(given):
            given |= {"propensity": "propensity"} if design is None else {"design": design}
            given |= {"strata": "stratum"} if isinstance(design, Mapping) else {}
        return Request.of(given)

    def _columns(self, market: Market, setting: Mapping[str, Any]) -> list[Any]:
        """The simulator's columns that some estimator reads. A function might read any."""
        columns = columns_of(market._world)
        if any(callable(spec) for spec in self.estimators.values()):
            return list(columns)
        empty, specs = pd.DataFrame(columns=columns), self.estimators.values()
        roles = [assign_roles(empty, self._request(spec, setting), "score") for spec in specs]
        return [c for c in columns if any(c in r.scope.columns.values() for r in roles)]

    def _draw(self, setting: Mapping[str, Any], seed: int) -> tuple[pd.DataFrame, dict[Any, Any]]:
        """The frame, and for each score its values (None for the frame's own) and true gains."""
        if self.generator is not None:
            made = self.generator(seed=seed, **setting)
            if not (isinstance(made, tuple) and len(made) == 2):
                raise QiniError("A generator must return two things: (frame, true curve).")
            return made[0], {None: (None, self._points(made[1], "The generator")["gain"])}
        world = simulate(**{**setting, "n_buyers": 1}, seed=self.seed)
        market = world.sample(setting.get("n_buyers", 20_000), seed)
        scores = {}
        for index, noise in enumerate(self.noise):
            score = market.score(noise, seed=index)
            truth = market.true_curve(
                score, self.n_points, outcome=self.arguments.get("outcome", "bought"), cost=False
            )
            scores[noise] = score, truth.to_frame()["gain"].to_numpy()[1:]
        return market.frame(self._columns(market, setting)), scores

    def _points(self, curve: Any, who: str) -> dict[str, Floats]:
        """A curve, frame or array of gains as arrays, without the origin."""
        if not isinstance(curve, pd.DataFrame | pd.Series) and hasattr(curve, "to_frame"):
            curve = curve.to_frame()
        frame = (
            curve if isinstance(curve, pd.DataFrame) else pd.DataFrame({"gain": np.ravel(curve)})
        )
        if "gain" not in frame or len(frame) != self.n_points + 1 or frame["gain"].isna().any():
            raise QiniError(
                f"{who} must return a curve, a frame with a 'gain' column or an array of gains, "
                f"with n_points + 1 = {self.n_points + 1} values from the origin and none missing."
            )
        return {name: frame.reindex(columns=FIELDS)[name].to_numpy(float)[1:] for name in FIELDS}

    def run(self, setting: Mapping[str, Any], seed: int) -> pd.DataFrame:
        df, scores = self._draw(setting, seed)
        parts = []
        for noise, (score, truth) in scores.items():
            scored = df if score is None else df.assign(score=score)
            analyses: dict[str, CheckedExperiment] = {}  # estimators that read alike share the work
            for name, spec in self.estimators.items():
                if callable(spec):
                    points, warned = self._points(spec(scored.copy()), repr(name)), False
                else:
                    reading = {k: v for k, v in spec.items() if k not in ("estimator", "beta")}
                    key = name if reading else ""
                    if key not in analyses:
                        analyses[key] = analyse(scored, self._request(spec, setting))
                    asked = Request.of(spec)
                    fit = estimate(analyses[key], look_up(asked.estimator, asked.beta))
                    points = {k: v[1:] for k, v in fit.gain.intervals.columns("gain").items()}
                    warned = bool(fit.cautions)
                labels = {"estimator": name} | ({} if noise is None else {"noise": noise})
                fraction = np.arange(1, self.n_points + 1) / self.n_points
                columns = {"fraction": fraction, **points, "truth": truth, "warned": warned}
                parts.append(pd.DataFrame(labels | columns))
        return pd.concat(parts, ignore_index=True)


def study(
    settings: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    estimators: Sequence[str] | Mapping[str, Any] = FIVE,
    repetitions: int = 100,
    *,
    noise: float | Sequence[float] = 0.0,
    generator: Callable[..., Any] | None = None,
    arguments: Mapping[str, Any] | None = None,
    n_points: int = 10,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **misspelt: Any,
) -> pd.DataFrame:
    """Run estimators × settings × repetitions against a known truth.

    An interrupt ends the study early, and returns the repetitions that finished.

    Parameters
    ----------
    settings : dict or list of dicts, optional
        Arguments of `simulate`, or of your generator. A list among the values is a grid: every
        combination runs.
    estimators : list of names, or dict
        By default, the paper's five. A dict maps a label to a name, to arguments of `qini`, or
        to your own function. That takes the frame, and returns a curve, a frame with `gain`
        (and `se`, `lower`, `upper` if it can) or an array, with ``n_points + 1`` rows.
    repetitions : int
        How many samples to draw for each setting.
    noise : float or list of floats
        The ε of `Market.score`. With several, each is a policy to rank on the same samples.
    generator : callable, optional
        ``generator(seed=..., **setting)`` returns ``(frame, true curve)``; the curve takes any
        form that an estimator's may.
    arguments : dict, optional
        Arguments of `qini` for all estimators, such as your generator's column names. By
        default the columns and the design are the simulator's.
    n_points : int
        The number of points on each curve, after the origin.
    seed : int
        Fixes the simulator's world, and each repetition's own seed. The numbers do not depend
        on `n_jobs`, nor on what other settings run.
    n_jobs : int, optional
        Workers, as in joblib: −1 is all cores. Inside ``joblib.parallel_config(backend="dask")``
        the study runs on the Dask cluster.
    progress : bool
        Whether to show a bar.

    Returns
    -------
    DataFrame
        A row for each setting, `repetition`, `estimator`, `noise` and `fraction` after the
        origin, with `gain`, `se`, `lower`, `upper`, `truth`, and whether the call `warned`.

    Examples
    --------
    >>> import qinikit
    >>> results = qinikit.study({"n_buyers": 2_000, "n_items": [2, 4]}, ["naive", "ipw"], 5)
    >>> qinikit.studies.summarize(results)[["n_items", "estimator"]].values.tolist()
    [[2, 'naive'], [2, 'ipw'], [4, 'naive'], [4, 'ipw']]
    """
    no_unknown(misspelt, list(study.__annotations__)[:-2])
    import joblib
    from threadpoolctl import threadpool_limits

    grid = _grid({} if settings is None else settings)
    seed, repetitions = whole("seed", seed, 0), whole("repetitions", repetitions, 1)
    noises = tuple(dict.fromkeys(between("noise", e, 0, 1) for e in np.ravel(noise).tolist()))
    if generator is None:
        for setting in grid:
            _check_simulator(setting)
        Request.of(arguments or {}, "formula", "n_points", "score", "policy", "slots")
    elif noises != (0,):
        raise QiniError("noise= blurs the simulator's score. Your generator makes its own.")
    if n_jobs is not None and not (is_number(n_jobs) and n_jobs == int(n_jobs) != 0):
        raise QiniError(f"n_jobs is a number of workers, or -1 for all cores, not {n_jobs!r}.")
    recipe = StudyRecipe(
        estimators=_estimators(estimators),
        arguments=dict(arguments or {}),
        generator=generator,
        noise=noises,
        n_points=whole("n_points", n_points, 1),
        seed=seed,
    )
    # Repetitions go round the settings, so that an interrupt leaves some of each.
    tasks = list(itertools.product(range(repetitions), range(len(grid))))
    finished = {}
    try:
        # Threads that each save and restore a setting of the process can leave it changed.
        with warnings.catch_warnings(), threadpool_limits(None):
            stream = joblib.Parallel(n_jobs, return_as="generator_unordered")(
                joblib.delayed(_repeat)(recipe, grid[index], index, repetition)
                for repetition, index in tasks
            )
            if progress:
                stream = _progress.progress(stream, len(tasks), "Repetitions", delay=0)
            for key, frame in stream:
                finished[key] = frame
    except KeyboardInterrupt:
        if not finished:
            raise
        warn(
            [f"Interrupted: these are the {len(finished):,} of {len(tasks):,} runs that finished."]
        )
    labels = pd.DataFrame([{name: _label(v) for name, v in setting.items()} for setting in grid])
    results = pd.concat({key: finished[key] for key in sorted(finished)})
    index, repetition = (results.index.get_level_values(level) for level in (0, 1))
    front = labels.iloc[index].reset_index(drop=True).assign(repetition=repetition)
    return pd.concat([front, results.reset_index(drop=True)], axis=1)


def _repeat(
    recipe: StudyRecipe, setting: Mapping[str, Any], index: int, repetition: int
) -> tuple[tuple[int, int], pd.DataFrame]:
    from threadpoolctl import threadpool_limits

    seed = int(np.random.SeedSequence([recipe.seed, repetition]).generate_state(1)[0])
    with threadpool_limits(1):  # threads would add numbers up in another order
        return (index, repetition), recipe.run(setting, seed)


def _grid(settings: Any) -> list[dict[str, Any]]:
    blocks = list(settings) if isinstance(settings, list | tuple) else [settings]
    if not all(isinstance(block, Mapping) for block in blocks):
        raise QiniError('settings is a dict such as {"n_items": [3, 5]}, or a list of dicts.')
    grid = []
    for block in blocks:
        for name in {*RESERVED, "seed"} & set(block):
            raise QiniError(f"{name!r} cannot be a setting: the study uses that name itself.")
        axes = [v if isinstance(v, list | range | np.ndarray) else [v] for v in block.values()]
        grid += [dict(zip(block, values, strict=True)) for values in itertools.product(*axes)]
    labels = {repr(sorted((k, _label(v)) for k, v in setting.items())) for setting in grid}
    if not grid or len(labels) < len(grid):
        raise QiniError(
            "The settings are empty, or two of them look the same. List each once, and give "
            "functions different names."
        )
    return grid


def _label(value: Any) -> Any:
    return value if np.isscalar(value) else getattr(value, "__name__", None) or str(value)


def _check_simulator(setting: Mapping[str, Any]) -> None:
    """Refuse an impossible setting now, and not an hour into the study."""
    no_unknown(setting, PARAMETERS)
    world = simulate(**{**setting, "n_buyers": 2})._world
    if len(world.arms) > 2:
        raise QiniError("A study of several discounts is not supported. Write a generator for it.")
    check_memory(world, whole("n_buyers", setting.get("n_buyers", 20_000), 2))


def _estimators(estimators: Any) -> dict[str, Any]:
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        estimators = {getattr(spec, "__name__", str(spec)): spec for spec in listed}
    specs = {name: {"estimator": s} if isinstance(s, str) else s for name, s in estimators.items()}
    if not specs or not all(callable(s) or isinstance(s, Mapping) for s in specs.values()):
        raise QiniError("Each estimator is a name, a dict of arguments for qini, or a function.")
    for spec in specs.values():
        if not callable(spec):
            # One truth serves all estimators, so none may change what is being estimated.
            asked = Request.of(spec, "formula", "n_points", "score", "outcome", "policy", "slots")
            look_up(asked.estimator, asked.beta)
    return specs
