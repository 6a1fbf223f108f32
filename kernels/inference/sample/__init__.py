"""The kernels that draw from a surrogate, and the exact chains that they propose to."""
