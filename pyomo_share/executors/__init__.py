"""Where the agents live: in worker processes or on a Dask cluster. In this process, a Host is enough."""
