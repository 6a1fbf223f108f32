"""Samplers, the chain loop and diagnostics."""
