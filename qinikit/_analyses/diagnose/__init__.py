"""Which estimators an experiment can support."""
