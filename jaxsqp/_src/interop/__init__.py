"""Adapters to SciPy and optax."""
