"""A score from an experiment: what treating each unit adds to its cluster's total."""
