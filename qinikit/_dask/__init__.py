"""An experiment in a Dask frame. Its rows stay on the workers, and only sums come back.

The rows are shuffled once so that each partition holds whole clusters, and are kept as plain
arrays, which Dask spills to disk. Nothing here is imported for any other frame.
"""

from qinikit._dask import (
    folds,  # noqa: F401  # each registers its way to do a step
    quantiles,  # noqa: F401  # each registers its way to do a step
)
