"""The Qini curve: `qini`, and all that can be asked of its result."""
