"""Sparse matrices: their patterns, their entries by autodiff, and their factors."""
