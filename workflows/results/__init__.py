"""What is derived from a store: the cube, traces, comparisons and concerns."""
