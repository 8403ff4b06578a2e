"""From clusters' terms to curves, intervals, tests and choices."""
