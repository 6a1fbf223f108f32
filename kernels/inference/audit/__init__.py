"""The check: look for mass that a surrogate misses, and measure its error."""
