"""Run work in the model's own processes, here or on Dask."""
