"""How an experiment was randomised."""
