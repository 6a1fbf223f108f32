"""The steps of `daslice.infer`: search, learn an approximation, freeze it, and sample."""
