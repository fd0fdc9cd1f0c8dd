"""Tables that Dask holds in partitions."""
