"""Getting named columns out of a frame, whatever its library and dtypes."""
