"""From what the user said of the randomisation, and the data, to one `Assignment`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qinikit._arrays import Floats
from qinikit._errors import QiniError, listing
from qinikit._inputs.columns import plain_label
from qinikit._inputs.experiment import Experiment, Names
from qinikit._inputs.treatment import Arms
from qinikit._partitions import summed
from qinikit.designs._arms import ArmAssignment, WholeArmAssignment
from qinikit.designs._assignment import Assignment, CoinAssignment, unit_strata
from qinikit.designs._design import Design, Saturation, WholeClusters, as_design, is_coins
from qinikit.designs._recognition import recognise
from qinikit.designs._saturation import CountAssignment
from qinikit.designs._tally import MAX_SCATTER, CountTable, count, impossible, scatter

_MAX_SHARES = 100


def bind_design(experiment: Experiment, design: Any) -> Assignment:
    """Bind a design to the data. `design` is a `Design`, a dict of them by stratum, or None."""
    names, propensity, many = experiment.names, experiment.propensity, experiment.arm is not None
    named = _named_designs(design, experiment) if design is not None or names.saturation else []
    if any(one._is_policy_trial for one in named):
        return design._bind(experiment)
    by_unit = ArmAssignment if many else CoinAssignment
    by_label = design if design is not None else None if many else propensity
    if isinstance(by_label, Mapping) and not names.strata:
        raise QiniError("A dict of designs has one for each stratum. Name their column in strata=.")
    if propensity is not None and not isinstance(by_label, Mapping):
        return by_unit(experiment)
    strata: tuple[Any, ...] = ()
    if names.strata and (by_label is None or isinstance(by_label, Mapping)):
        strata = tuple(sorted(_levels(experiment), key=repr))
    if by_label is None and not names.saturation:
        return by_unit(
            experiment, strata, estimated=True, chances=_observed_shares(experiment, strata)
        )
    given: list[Any] = _for_strata(by_label, strata, names) if strata and by_label else [by_label]
    if _has_arms(named):
        chances = np.array([_by_code(one, names) for one in given])
        if many:
            return WholeArmAssignment(experiment, strata, chances=chances)
        given = [WholeClusters(p) for p in chances[:, 1]]
    if propensity is not None:
        return CoinAssignment(experiment, strata, chances=np.array([[1 - p, p] for p in given]))
    return _bind_shares(experiment, strata, None if design is None else given)


def _bind_shares(
    experiment: Experiment, strata: tuple[Any, ...], given: list[Any] | None
) -> Assignment:
    """Designs in which a cluster draws a share: as given, or else read from the saturation."""
    names = experiment.names
    if given is None:
        tally = CountTable.of(count(experiment, strata))
        designs = [
            _design_from_saturation(tally.where(tally.stratum == g), names)
            for g in range(len(strata) or 1)
        ]
        misses = scatter(tally, designs)
    else:
        designs, misses = [as_design(one) for one in given], 0.0
        if names.saturation or any(design.fixed for design in designs):
            tally = CountTable.of(count(experiment, strata))
            if names.saturation:
                _check_shares(tally, designs, names)
            _check_counts(tally, designs, names)
            misses = scatter(tally, designs)
    if all(map(is_coins, designs)) and (len(designs) > 1 or not names.saturation):
        chances = np.array([[1 - design.shares[0], design.shares[0]] for design in designs])
        return CoinAssignment(experiment, strata, chances=chances)
    return CountAssignment(experiment, strata, given is None, tuple(designs), scatter=misses)


def _has_arms(designs: list[Design]) -> bool:
    return bool(designs) and all(getattr(design, "_arms", ()) for design in designs)


def _named_designs(design: Any, experiment: Experiment) -> list[Design]:
    if experiment.propensity is not None:
        other = "the saturation" if design is None else "design="
        raise QiniError(
            f"The propensity and {other} both say how the treatment was drawn. Leave the "
            "propensity out: it follows from the design."
        )
    listed = list(design.values()) if isinstance(design, Mapping) else [design]
    return [as_design(one) for one in listed if one is not None]


def _by_code(design: Any, names: Names) -> list[float]:
    arms = Arms(names.arms)
    chances = {
        arms.code(arm, "design="): p for arm, p in zip(design._arms, design.chances, strict=True)
    }
    if len(chances) < len(names.arms):
        raise QiniError(
            f"{design!r} lacks an arm. Give a chance for each of {listing(names.arms)}."
        )
    return [chances[code] for code in range(len(chances))]


@summed
def _levels(experiment: Experiment) -> set[Any]:
    assert experiment.strata is not None
    return set(experiment.strata.levels[np.unique(experiment.strata.codes)])


def _for_strata(given: Mapping[Any, Any], strata: Sequence[Any], names: Names) -> list[Any]:
    spelled = {plain_label(label): value for label, value in given.items()}
    absent = [label for label in strata if label not in given and plain_label(label) not in spelled]
    if absent:
        raise QiniError(
            f"The strata {names.strata!r} hold {listing(absent)}, and the dict has only "
            f"{listing(given)}. Give each stratum its design or propensity."
        )
    return [given[label] if label in given else spelled[plain_label(label)] for label in strata]


@summed
def _arm_counts(experiment: Experiment, strata: tuple[Any, ...]) -> Floats:
    """(strata, arms): the units in each, with their sampling weights."""
    shape = (len(strata) or 1, len(experiment.names.arms))
    arm = experiment.drawn_arm
    if not strata and experiment.weights is None and experiment.arm is None:
        return np.array([[len(arm) - np.count_nonzero(arm), np.count_nonzero(arm)]], float)
    cell = unit_strata(experiment, strata) * shape[1] + arm if strata else arm
    return np.bincount(cell, experiment.weights, shape[0] * shape[1]).astype(float).reshape(shape)


def _observed_shares(experiment: Experiment, strata: tuple[Any, ...]) -> Floats:
    """(strata, arms): each arm's share of the units."""
    counts, names = _arm_counts(experiment, strata), experiment.names
    if (lacking := np.flatnonzero(counts.min(axis=1) == 0)).size and strata:
        raise QiniError(
            f"In {len(lacking):,} of the strata {names.strata!r}, such as "
            f"{listing([strata[g] for g in lacking[:3]])}, some arm has no unit, so they say "
            "nothing of its effect. Merge them with others, or leave their rows out."
        )
    return counts / counts.sum(axis=1, keepdims=True)


def _design_from_saturation(tally: CountTable, names: Names) -> Design:
    shares, index = np.unique(tally.share, return_inverse=True)
    if len(shares) > _MAX_SHARES or (len(shares) > 10 and tally.n.sum() < 3 * len(shares)):
        raise QiniError(
            f"The saturation {names.saturation!r} has {len(shares):,} values for "
            f"{tally.n.sum():,.0f} clusters. It must be the share that each cluster drew, and not "
            "the share that came out. If each had a chance of its own, pass it as propensity=."
        )
    if set(shares) in ({0}, {1}):
        raise QiniError(
            f"The saturation {names.saturation!r} is {shares[0]:g} for all clusters"
            f"{' of a stratum' if names.strata else ''}, so they say nothing of the treatment. "
            "Check the column, or merge that stratum with another."
        )
    chances = np.bincount(index, tally.n) / tally.n.sum()
    ratio, error = tally.scatter_ratio(tally.share)
    fixed = ratio < MAX_SCATTER and 1 - ratio > 2 * error
    return Saturation(dict(zip(shares.tolist(), chances.tolist(), strict=True)), bool(fixed))


def _check_counts(tally: CountTable, designs: Sequence[Design], names: Names) -> None:
    ruled_out = tally.where(impossible(tally, designs))
    if len(ruled_out.k):
        fix = (
            "Check the counts, and that each cluster has all its rows. If only some units could be "
            "treated, name them in eligible=."
        )
        if len(designs) == 1 and (recognised := recognise(tally, names)):
            fix = f"The treatments look like {recognised.looks_like}. {recognised.advice}"
        raise QiniError(
            f"A cluster of {ruled_out.size[0]} units has {ruled_out.k[0]} treated, which "
            f"{designs[ruled_out.stratum[0]]!r} cannot give. {fix}"
        )


def _check_shares(tally: CountTable, designs: Sequence[Design], names: Names) -> None:
    for g, design in enumerate(designs):
        seen = np.unique(tally.share[tally.stratum == g])
        foreign = seen[np.abs(seen[:, None] - design.shares).min(axis=1) > 1e-6]
        if len(foreign):
            raise QiniError(
                f"The saturation {names.saturation!r} holds {listing(foreign.tolist())}, which "
                f"{design!r} never draws. Correct one of them, or leave design= out."
            )
