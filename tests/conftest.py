import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

# Workers and kernels already fill the cores, and threads of their own would only wait for them.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

DATA = Path(__file__).parent / "data"


@pytest.fixture
def ragged():
    """Synthetic: 150 clusters of 1 to 7 units, treated with chance 0.5."""
    return pd.read_csv(DATA / "ragged.csv")
