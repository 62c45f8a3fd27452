"""The standard examples of the field, each beside a peer."""
