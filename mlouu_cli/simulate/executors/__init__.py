"""Where driver calls run: in this process, beside it, on Dask workers or in batch jobs."""
