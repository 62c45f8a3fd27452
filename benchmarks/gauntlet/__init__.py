"""Problems from the literature that are not built in, each in several disguises."""
