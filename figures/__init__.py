"""One module a figure: stored datasets in, a matplotlib Figure out."""
