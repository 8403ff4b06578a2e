"""From a frame and a call's arguments to a checked experiment of plain arrays."""
