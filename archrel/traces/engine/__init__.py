"""Runs the decoding and assembly of traces in parallel, on the local cores or on a Dask cluster."""
