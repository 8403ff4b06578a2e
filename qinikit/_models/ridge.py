"""Fitting the regression, and how far its fit could be from the truth.

There are more features than most experiments can tell apart, so each kind is shrunk towards 0 by
as much as the data suggest (empirical Bayes). Shrinking buys precision with bias. That bias is
bounded under a second, *wary* prior, which lets every kind be about as large as the treatment's
whole effect, however little the data show of it. So a bend that the experiment could not have seen
widens the interval, and is never taken to be absent.
"""

from dataclasses import dataclass

import numpy as np

from qinikit._models.controls import FREE
from qinikit._threads import one_thread
from qinikit._types import Floats

#: The prior size of a kind of feature, as a share of the effect: in the fit, and when wary.
PRIORS = {
    "first edge": (0.04, 0.9),
    "last edge": (0.04, 0.9),
    "bends": (0.25, 0.6),
    "side bends": (0.1, 0.6),
    "steps": (0.05, 0.6),
    "products": (0.12, 0.3),
    "extremes": (0.05, 0.3),
    "differences": (1.0, 2.0),
    "controls": (3.0, 5.0),
}
#: How many well-measured coefficients of its own it takes for a kind to outweigh that prior.
PRIOR_WEIGHT = 2.0
#: An effect is taken to be at least this share of the outcome's spread between clusters.
LEAST_EFFECT = 0.25
#: For all that no feature can express, in a cluster that a policy treats in part: a share of the
#: effect. Without it, the interval would shrink to nothing around a nearly right model.
UNMODELLED = 0.03
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Ridge:
    coefficients: Floats  # (P,)
    root: Floats  # (P, P): of `inverse`
    doubt: Floats  # (P, r): their bias is this times r independent standard normals
    r_squared: float
    effect: float = 0.0  # the size that the priors refer to

    @property
    def inverse(self) -> Floats:
        """The coefficients are this times Σ precision·x·Y."""
        return self.root @ self.root.T


def _least_noise(gram: Floats, noise: float, prior: Floats) -> float:
    """Rounding leaves this much, even in an outcome that the features explain exactly."""
    return max(noise, 1e-13 * float(np.diag(gram) @ prior**2))


def _posterior(gram: Floats, moment: Floats, noise: float, prior: Floats) -> tuple[Floats, Floats]:
    """The coefficients' mean, and an upper triangular root of their covariance."""
    from scipy.linalg.lapack import dtrtri

    noise = _least_noise(gram, noise, prior)
    factor = np.linalg.cholesky(gram * np.outer(prior, prior / noise) + np.eye(len(prior)))
    root = prior[:, None] * dtrtri(factor, lower=1)[0].T
    return root @ (root.T @ moment) / noise, root


@one_thread()
def fit_ridge(
    gram: Floats, moment: Floats, squares: float, n: int, groups: list[str], effects: Floats
) -> Ridge:
    """From Σ x·xᵀ, Σ x·Y and Σ Y² of a centred Y. Rows of `effects` give typical linear effects."""
    size = len(groups)
    if not squares > 0:
        return Ridge(np.zeros(size), np.zeros((size, size)), np.zeros((size, size + 1)), 0.0)
    spread = np.sqrt(squares / n)
    moment, squares = moment / spread, float(n)
    names, group = np.unique(groups, return_inverse=True)
    free, members = names[group] == FREE, np.bincount(group)
    shares = np.array([PRIORS.get(name.partition(": ")[2], (0, 0)) for name in names], float).T
    shares /= np.sqrt(members)

    def residual_variance(mean: Floats, spent: float) -> float:
        left = squares - 2 * mean @ moment + mean @ gram @ mean
        return max(left / max(n - spent, 1), 1e-9)

    prior = np.where(free, 30, np.where(np.char.endswith(groups, "controls"), 0.3, 1e-9))
    mean, root = _posterior(gram, moment, 1, prior)
    noise = residual_variance(mean, min(np.sum(1 - np.sum(root**2, axis=1) / prior**2), n / 2))
    effect = np.sqrt(np.mean((effects @ mean) ** 2) + LEAST_EFFECT**2 * noise)
    usual = scale = shares[0] * effect
    for _ in range(_ROUNDS):
        prior = np.where(free, 30, scale[group])
        mean, root = _posterior(gram, moment, noise, prior)
        measured = 1 - np.sum(root**2, axis=1) / prior**2
        noise, used = residual_variance(mean, measured.sum()), noise
        scale = np.sqrt(
            (np.bincount(group, mean**2) + PRIOR_WEIGHT * usual**2)
            / (np.bincount(group, measured) + PRIOR_WEIGHT)
        )
    covariance = root @ root.T
    wary = np.where(free, 30, np.maximum(shares[1] * effect, 1.5 * scale)[group])
    wary_mean, wary_root = _posterior(gram, moment, noise, wary)
    # The fit's mean is the truth less covariance·truth / prior².
    doubt = covariance / prior**2 @ np.column_stack([wary_mean, wary_root])
    root /= np.sqrt(_least_noise(gram, used, prior))
    return Ridge(mean * spread, root, doubt * spread, 1 - noise, effect * spread)
