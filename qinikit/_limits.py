"""The sizes past which a call is refused at once. tutorials/reference/input.md explains them."""

MAX_POINTS = 100_000
#: Bands, baselines and pointwise differences visit every cluster at every point.
MAX_DENSE_POINTS = 1_000
#: For 1 < β < the largest cluster. Past order 30 the sums cancel beyond a float's precision.
MAX_BETA = 30
MAX_SIZE_TIMES_BETA = 1_000_000
MAX_RESAMPLES = 100_000
MAX_RESAMPLED_ROWS = 5_000_000_000
MAX_RESAMPLED_POINTS = 20_000_000
#: A categorical covariate becomes one column of floats for each level.
MAX_LEVELS = 1_000
MAX_DUMMY_CELLS = 250_000_000
