"""Random problems and damaged files. CI runs a few, and `make stress` runs 10,000."""
