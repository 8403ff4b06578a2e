"""The weight under any design, written to be read."""

from __future__ import annotations

from itertools import product
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from qinikit._errors import QiniError, whole
from qinikit.designs._design import Design, as_design


def weight(treated: ArrayLike, policy: ArrayLike, design: Design, beta: int = 1) -> float:
    """One cluster's weight ω, which multiplies its total outcome.

    The policy treats m of M units. Say that the experiment treated a of those, and b of the rest.
    ω is the polynomial in a and b, of degree at most β, with E[ω·g] = g(m, 0) for every such
    polynomial g (Swaminathan et al. 2017; Eichhorn, Khan, Ugander and Yu 2024). Under coins it is
    the weight of β-IPW. It lists every (a, b), so it is for small clusters.

    Parameters
    ----------
    treated, policy : array_like, shape (M,)
        Each unit's treatment (0 or 1) in the experiment, and under the policy.
    design : Design
        One of `qinikit.designs`.
    beta : int
        The highest order of interaction.

    Returns
    -------
    float
        NaN if the design does not identify the policy.

    Examples
    --------
    >>> from qinikit import designs
    >>> round(designs.weight([1, 0], [1, 0], designs.Coins(0.5)), 9)
    3.0
    >>> designs.weight([1, 1], [1, 0], designs.WholeClusters(0.5))
    nan
    """
    w, pi = np.asarray(treated), np.asarray(policy)
    if w.ndim != 1 or w.shape != pi.shape or not np.isin([w, pi], (0, 1)).all():
        raise QiniError("Give one cluster: treated and policy need a 0 or a 1 for each unit.")
    size, m, beta = len(w), int(pi.sum()), whole("beta", beta, 1)
    f = as_design(design).count_chances(size)

    def products(a: int, b: int) -> np.ndarray:
        """The share of each kind of subset that is wholly treated: i of the m, j of the rest."""
        kinds = [(i, j) for i in range(m + 1) for j in range(size - m + 1) if i + j <= beta]
        return np.array(
            [comb(a, i) / comb(m, i) * comb(b, j) / comb(size - m, j) for i, j in kinds]
        )

    moments = sum(
        f[a + b] * comb(m, a) * comb(size - m, b) / comb(size, a + b)
        * np.outer(products(a, b), products(a, b))
        for a, b in product(range(m + 1), range(size - m + 1))
    )  # fmt: skip
    coefficients = np.linalg.lstsq(moments, products(m, 0), rcond=1e-13)[0]
    if not np.allclose(moments @ coefficients, products(m, 0), atol=1e-7):
        return float("nan")
    return float(coefficients @ products(int(w[pi == 1].sum()), int(w[pi == 0].sum())))
