"""`infer` around the kernels: the user's units, counted calls, the journal and the result."""
