"""Surrogates of the models of `uqtestfuns`, beside sparse polynomial chaos."""
