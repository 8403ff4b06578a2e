"""Before an experiment: which design, and how many clusters."""
