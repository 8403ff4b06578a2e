"""Is a score better than treating at random?"""

from dataclasses import replace

from qinikit._errors import Caution
from qinikit._estimating.estimate import fit_at, refit
from qinikit._estimating.fit import Fit
from qinikit._once import once
from qinikit._support import Option, check
from qinikit._uncertainty.intervals import Estimate, Tails
from qinikit._uncertainty.paired import area_difference, check_dense, difference_cautions


@once
def random_baseline(fit: Fit) -> Fit:
    """The same estimator on the policies that treat each unit by a coin."""
    check(fit.analysis.names.options, Option.BASELINE)
    check_dense(len(fit.fractions) - 1, "The random baseline")
    found = fit_at(fit.analysis, fit.estimator, fit.responses, fit.cuts, at_random=True)
    # The curve's own skew keeps the two intervals alike.
    tails = Tails.of(found.gain.sums, fit.gain.area_sums, fit.analysis.n_clusters)
    gain = replace(found.gain, tails=tails)
    return replace(fit, gain=gain, cost=found.cost, random=True)


def versus_random(fit: Fit) -> tuple[Estimate, list[Caution]]:
    baseline, ranking = random_baseline(fit).gain, fit.cuts.ranking
    if ranking.n_cuts == 2 and ranking.threshold[0] == ranking.threshold[-1]:
        finding = f"The score {fit.score_name!r} is the same for all units, so it ranks at random."
        nothing = Estimate(0.0, 0.0, 0.0, 0.0, fit.analysis.request.level)
        return nothing, [Caution("constant score", finding)]
    intervals = area_difference(fit.gain, baseline)
    area = intervals.estimate()
    curved = fit.estimator.order > 1 or fit.estimator.ridge is not None
    if ranking.splits_ties and curved and fit.analysis.request.ties == "group":
        # One coin for a cluster's tied units heaps the treatments up, which the baseline does not.
        broken = refit(fit, fit.cuts.amounts, fit.fractions, ties="random")
        other = area_difference(broken.gain, baseline).estimate()
        area = replace(area, lower=min(area.lower, other.lower), upper=max(area.upper, other.upper))
    return area, difference_cautions(intervals, "the curve", "its baseline") if fit.valid else []
