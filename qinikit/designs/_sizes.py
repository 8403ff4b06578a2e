"""Clusters whose number of rows answers to the treatment, as when it brings users back.

Most weights are worked out for a cluster's size, and centring follows the size too. Both then take
away gain that comes through it. Cluster IPW under coins or thresholds does not: its weight is the
chance of the treatments that came up, which holds even if each one decided whether a row followed.
Under shares or counts the size also depends on the share that was drawn, so no weight is known.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qinikit._arrays import Floats
from qinikit._errors import Caution
from qinikit._partitions import summed
from qinikit._support import Option
from qinikit.designs._assignment import Assignment
from qinikit.designs._counts import Counts
from qinikit.designs._tally import Check

SIZES = "sizes do not follow the treatment"
SIZES_RESPOND = "The treatment may change how many rows a cluster has"
#: Beyond this many standard errors there is a warning. The check itself fails at p < 0.0001.
_Z_WARNING = 3
_LOST_ROWS = (
    "First check that no arm lost rows, as to a fault in logging: no estimate survives that."
)
_OTHER_CAUSE = (
    "If instead larger clusters had another chance of treatment, pass what set it as strata=."
)


@dataclass(frozen=True)
class SizeResponse:
    check: Check
    #: Which weights still hold, on an outcome that was not centred by size.
    spares: Literal["all", "ipw", "none"]
    coins_fit: bool  # whether the counts vary as coins do, by a test that lets the size respond

    @property
    def finding(self) -> str:
        return f"{SIZES_RESPOND}: {self.check.seen}."

    def caution(self, spared: bool) -> Caution:
        if spared:
            more = "The gain includes what comes through that, as it compares clusters' totals."
            read = 'Then read the gain per cluster, and not with per="unit".'
            advice = f"{_LOST_ROWS} {read} {_OTHER_CAUSE}"
            return Caution("size responds", f"{self.finding} {more}", advice)
        more = "This result takes that number as given, so it can miss what comes through it."
        return Caution("size responds", f"{self.finding} {more}", self.check.advice, call=self.call)

    @property
    def call(self) -> dict[str, str]:
        return {} if self.spares == "none" else {"estimator": "auto"}


def size_response(assignment: Assignment) -> SizeResponse | None:
    """Whether clusters that were treated more have more rows, or fewer, beyond chance."""
    names = assignment.experiment.names
    if names.unit or not names.cluster:
        return None
    moments, wald = _sums(assignment)
    rows, units = map(_z, moments)
    z = max(rows, units, key=abs)
    if abs(z) <= _Z_WARNING:
        return None
    if getattr(assignment, "scatter", 0):  # another rule of rounding also follows the size
        z = math.copysign(_Z_WARNING, z)
    spares: Literal["all", "ipw", "none"] = "ipw"
    if assignment.whole_clusters or abs(units) <= min(_Z_WARNING, abs(z) / 2):
        spares = "all"
    elif assignment.designs or Option.SLOTS in names.options:
        spares = "none"
    seen = (
        f"clusters of {names.cluster!r} that were treated more have "
        f"{'more' if z > 0 else 'fewer'} rows, beyond chance"
    )
    advice = (
        'df.qini(..., estimator="auto") compares the totals of clusters, and so keeps that gain.'
    )
    if spares == "none":
        advice = _by_draw(assignment)
    coins_fit = Check("", wald[0] / math.sqrt(wald[1] or 1), "")
    check = Check(SIZES, z, seen, advice=f"{_LOST_ROWS} {advice} {_OTHER_CAUSE}")
    return SizeResponse(check, spares, not coins_fit.fails)


def _by_draw(assignment: Assignment) -> str:
    if not assignment.designs:
        return 'Leave slots= out, and pass estimator="auto".'
    design = assignment.designs[0]
    what, drawn = (
        ("count", design._counts) if isinstance(design, Counts) else ("share", design.shares)
    )
    if len(drawn) < 2:
        return "Next time, randomise whole clusters."
    return (
        f"Compare the totals by the {what} that was drawn: sum each cluster into one row, name its "
        f"{what} as the treatment, and pass treated={max(drawn):g}, control={min(drawn):g} with no "
        "cluster, design or saturation."
    )


@summed
def _sums(assignment: Assignment) -> tuple[Floats, Floats]:
    """The sums that `_z` needs, (2, 10), for all rows and for the eligible ones; and those of a
    test of the coins' variance.

    That test rests on Wald's second identity: whatever stops a run of coins, the squared surplus of
    heads has the same mean as the sum of their variances.
    """
    experiment, p = assignment.experiment, assignment.propensity
    w, sizes = experiment.effective_weights, experiment.sizes
    w = np.ones(experiment.n_clusters) if w is None else w
    surplus, variance = experiment.counts - experiment.totals(p), experiment.totals(p * (1 - p))
    d, excess = w * surplus / sizes, w * (surplus**2 - variance)
    if (pairs := assignment.pair_covariance()) is not None:
        variance = variance + pairs * sizes * (sizes - 1)
    squares = d**2, (w / sizes) ** 2 * variance  # as they came out, and as the design expects them
    moments = [
        [w.sum(), w @ r, d.sum(), d @ r, *(m for x in squares for m in (x.sum(), x @ r, x @ r**2))]
        for r in (1.0 * experiment.row_counts, 1.0 * sizes)
    ]
    return np.array(moments), np.array([excess.sum(), excess @ excess])


def _z(sums: Floats) -> float:
    """The z of the covariance of a cluster's rows r with d, its treated share less the expected.

    It takes the larger of the observed variance and the design's. The observed one alone is too
    small where a few huge clusters all happened to draw the likelier share.
    """
    n, rows, surplus, products = sums[:4]
    mean, squares = rows / n, sums[4:].reshape(2, 3)
    variance = (squares @ [mean**2, -2 * mean, 1]).max()
    varies = variance > 1e-9 * max(squares[:, 2].max(), 1)
    return float((products - mean * surplus) / math.sqrt(variance)) if varies else 0.0
