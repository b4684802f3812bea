"""Observations that stay on the workers of a Dask cluster.

The matrix is cut into blocks of whole rows, each held by one worker. The solver runs on
the client, and only factors and their products with the data travel.

    shuffle, shuffle_tasks          build the blocks from a Dask frame
    remote_cells, remote_samples    give completion its usual view of the data
    remote_value                    keeps the lineage of what is derived from a block
    links, worker                   are the two ends of a remote call on a block
"""

try:
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Distributed completion needs Dask: install the extra 'dask'."
    ) from error
