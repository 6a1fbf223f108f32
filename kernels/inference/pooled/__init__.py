"""Chains that learn together, on a cheap level or on the exact one, and their frozen kernels."""
