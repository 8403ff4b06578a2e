"""Every tuned number of the regression, of `anonymous` and of `auto`, each with its reason.

They were chosen on the random worlds with seeds below 160, and with the named worlds of the tests
in view. tutorials/reference/estimators.md gives the method, and uncertainty.md its coverage.
"""

from enum import IntEnum


class ShapeGroup(IntEnum):
    """Each group of shapes has a size τ of its own. The tuples below follow this order."""

    COUNT = 0
    TARGETING = 1
    JUMPS = 2


# The shapes.

#: With the decay below, a further shape would be under a fiftieth of the first.
COUNT_SHAPES = 7
MAX_TARGETING_DEGREE = 6
#: A shape of order j is divided by j to this power, which is the decay of a curve with a corner.
DECAY = 2

# Their sizes.

#: The prior's centre for each τ, as a share of the effect. A curve that levels off bends by about
#: half of its rise, and which units are picked matters less than how many.
PRIOR_CENTRES = (1 / 2, 1 / 4, 1 / 6)
#: The prior's standard deviation of log τ: a size may well be off by a factor of 3.
PRIOR_LOG_SD = 1.0
#: The interval allows for shapes of this many times τ, because τ is measured only roughly. The
#: jumps are not measured at all, and so their 95% range reaches the whole effect.
ALLOWED_SIZES = (2, 2, 3)
#: The effect is taken to be its estimate plus this many standard errors, as it may be too low.
EFFECT_MARGIN = 2
#: The least effect, as a share of the totals' spread. A response that is spent on the first treated
#: unit looks flat under coins, so a small estimate is no proof of a small effect.
MIN_EFFECT = 1 / 3
#: A rare outcome's spread dwarfs all that it could lose. So the spread in the least effect is at
#: most this many mean totals, and the effect's margin is at most one over this of a mean total.
RARE_OUTCOME_CAP = 2
#: The targeting is measured at these fractions of a curve: early, in the middle and late.
TARGETING_FRACTIONS = (0.2, 0.5, 0.8)

# The uneven interval, which takes it that treating one unit alone does not lower the total.

#: It is only for designs that leave under this share of clusters untreated. Others measure that.
MAX_UNTREATED_SHARE = 0.01
#: The effect must be this many standard errors above 0 somewhere, and nowhere as far below.
Z_POSITIVE_EFFECT = 4
#: The step from no treated unit to one must not be this many standard errors below 0.
Z_HARMFUL_STEP = 2

# The choice of `auto`.

#: Cluster IPW assumes nothing, which is worth a standard error this many times as large.
MAX_IPW_SE_RATIO = 1.4
#: IPW's own standard error is steady enough to choose by once this many clusters carry its weight.
MIN_EFFECTIVE_CLUSTERS = 200
#: IPW overrules the regression if they are this many standard errors apart. It is far noisier, so
#: even a rare false alarm would double the typical error.
Z_CONTRADICTION = 4.5
