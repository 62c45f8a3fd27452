"""`calibrate`: from measurements to the law of the parameters."""
