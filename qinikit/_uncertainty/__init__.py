"""From the clusters' terms to errors, intervals, bands and paired tests."""
