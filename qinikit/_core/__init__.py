"""From a checked experiment to a curve and its intervals. It deals in numbers only."""
