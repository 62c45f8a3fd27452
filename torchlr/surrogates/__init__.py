"""Surrogates under a continuous law: by regression, by a cross, and from runs that exist."""
