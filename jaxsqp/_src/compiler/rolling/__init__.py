"""Restoring the loops of long traced programs, so that they compile quickly."""
