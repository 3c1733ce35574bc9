"""`calibrate`: a noise model from readings at known positions."""
