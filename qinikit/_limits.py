"""The sizes past which a call is refused at once. tutorials/reference/input.md explains them."""

import os
from contextlib import suppress
from pathlib import Path

MAX_POINTS = 100_000
#: Each budget in a list takes a search of its own.
MAX_BUDGETS = 10_000
#: Each segment of `impact` takes fits of its own, and more would not fit a page.
MAX_SEGMENTS = 50
#: Regression, bands, baselines and pointwise differences visit every cluster at every point.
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
MAX_COLUMNS = 5_000
#: At the peak of a call, over reading, averaging, the folds and the fit.
BYTES_PER_DUMMY_CELL = 72
#: With several arms the weight comes from power sums, which cancel at higher orders.
MAX_BETA_WITH_ARMS = 6
#: The errors of estimated propensities take one sum for each stratum at each point.
MAX_STRATA_TIMES_POINTS = 50_000_000


def memory() -> float:
    """The bytes that this process may use: the computer's, or a container's, as on Binder."""
    limits = [64e9]  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    with suppress(ImportError):
        import resource

        used = 0
        with suppress(OSError):  # threads reserve gigabytes of addresses, which count as well
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        limits += [cap - used for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits)
