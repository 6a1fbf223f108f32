"""The Dask sweep and the zarr store."""
