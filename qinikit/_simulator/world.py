"""A marketplace's constants, and drawing buyers and items from it."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qinikit._errors import QiniError, between, one_of, whole
from qinikit._simulator.choice import WORLDS, Interference, buys_any, shares
from qinikit._types import Bools, Floats, Ints

N_X, N_Z = 12, 11
_BYTES_PER_ROW = 450  # the full frame, and the arrays behind it


@dataclass(frozen=True, eq=False)
class World:
    """See `simulate`."""

    n_items: int | tuple[int, int]
    interference: Interference
    propensity: float | Callable[[Floats], Floats]
    temperature: float
    discount: float
    responder_share: float
    margin: float
    decay: float
    seed: int

    def __post_init__(self) -> None:
        self.size_range  # noqa: B018
        if not callable(self.interference):
            one_of("interference", self.interference, WORLDS)
        if not callable(self.propensity):
            between("propensity", self.propensity, 0, 1, ends=False)
        between("temperature", self.temperature, 0, math.inf, ends=False)
        for name in ("discount", "responder_share", "margin"):
            between(name, getattr(self, name), 0, 1)
        between("decay", self.decay, 0, 1, ends=False)

    @cached_property
    def size_range(self) -> tuple[int, int]:
        ends: Any = self.n_items if isinstance(self.n_items, tuple) else (self.n_items,) * 2
        if len(ends) != 2 or isinstance(self.n_items, list):
            raise QiniError("n_items is one number, or a tuple (fewest, most) for unequal sizes.")
        fewest = whole("n_items", ends[0], 1)
        return fewest, whole("The largest of n_items", ends[1], fewest)

    @cached_property
    def omega(self) -> Floats:
        """Ω₀ and Ω₁, divided by their size so that attractiveness stays a probability."""
        return np.random.default_rng([self.seed, 0]).random((2, N_X, N_Z)) / (N_X * N_Z)

    def buys_any(self, appeal: Floats) -> Floats:
        eta = buys_any(appeal, self.interference, self.decay)
        if self.interference == "exp_decay" and eta.max() > 1:
            raise QiniError(
                f"With decay={self.decay:g} the chance η of a purchase reaches {eta.max():.3g}. "
                "Lower the decay or the discount; a decay of at most 0.5 is always safe."
            )
        return eta

    def buys_each(self, appeal: Floats) -> Floats:
        if self.interference == "none":
            return appeal
        return shares(appeal, self.temperature) * self.buys_any(appeal)


@dataclass(frozen=True, eq=False)
class Sample:
    """N buyers and their n items, with the rows of a buyer side by side."""

    x: Floats  # (N, 12)
    z: Floats  # (11, n)
    sizes: Ints  # (N,)
    propensity: Floats  # (N,)
    base: Floats  # (n,) attractiveness untreated
    lift: Floats  # (n,) what a discount adds to it
    treated: Bools
    bought: Bools


def by_size(sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Some buyers of one size at a time, and their rows as (M, n)."""
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        buyers, step = np.flatnonzero(sizes == size), max(1, 2**15 // size)
        for first in range(0, len(buyers), step):
            part = buyers[first : first + step]
            yield part, starts[part] + np.arange(size)[:, None]


def check_memory(world: World, n_buyers: int) -> None:
    n_rows = n_buyers * sum(world.size_range) / 2
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        memory = 64 * 10**9
    if n_rows * _BYTES_PER_ROW > memory:
        raise QiniError(
            f"{n_rows:,.0f} rows would need about {n_rows * _BYTES_PER_ROW / 1e9:,.0f} GB of "
            "memory, more than this computer has. Use fewer buyers or items, or average over "
            "many smaller samples with qinikit.study."
        )


def _propensities(world: World, x: Floats) -> Floats:
    if not callable(world.propensity):
        return np.full(len(x), float(world.propensity))
    p = np.asarray(world.propensity(x.copy()), dtype=float)
    if p.shape != (len(x),) or not ((p > 0) & (p < 1)).all():
        raise QiniError(
            "The propensity function must return one chance for each buyer, strictly between 0 "
            "and 1, as lambda x: 0.2 + 0.6 * x[:, 0] does."
        )
    return p


def draw(world: World, n_buyers: int, rng: np.random.Generator) -> Sample:
    fewest, most = world.size_range
    check_memory(world, n_buyers)
    sizes = rng.integers(fewest, most + 1, n_buyers)
    n = int(sizes.sum())
    x, z = rng.random((n_buyers, N_X)), rng.random((N_Z, n))
    propensity = _propensities(world, x)
    responds = rng.random(n) < world.responder_share
    treated = rng.random(n) < np.repeat(propensity, sizes)
    luck = rng.random(n)

    base, lift = np.zeros((2, n))
    for appeal, omega in zip((base, lift), world.omega, strict=True):  # A = XᵀΩZ
        taste = np.einsum("nx,xz->zn", x, omega, optimize=True)
        if fewest == most:
            appeal[:] = np.einsum("zn,znm->nm", taste, z.reshape(N_Z, n_buyers, most)).ravel()
        else:
            for weight, feature in zip(taste, z, strict=True):
                appeal += np.repeat(weight, sizes) * feature
    lift = np.minimum(lift * responds * (10 * world.discount), 1 - base)

    appeal = base + treated * lift
    if world.interference == "none":
        bought = luck < appeal
    else:
        bought = np.empty(n, bool)
        for _, rows in by_size(sizes):
            # One draw for each buyer falls on one item, or past them all.
            reached = luck[rows[0]] < np.cumsum(world.buys_each(appeal[rows]), axis=0)
            reached[1:] &= ~reached[:-1]
            bought[rows] = reached
    return Sample(x, z, sizes, propensity, base, lift, treated, bought)
