"""The built-in tensor formats."""
