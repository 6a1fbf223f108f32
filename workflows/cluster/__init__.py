"""The one way to run work on Dask."""
