"""Forecasts for a Dask table that no one process can hold. Only ``planning`` needs Dask."""
