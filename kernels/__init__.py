"""Markov chains and their diagnostics, in NumPy and Numba alone."""
