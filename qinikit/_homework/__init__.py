"""``python -m qinikit homework``: own data for each student, and marks for what they hand in."""
