"""Observations that stay on the workers of a Dask cluster."""

try:
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Distributed completion needs Dask: install the extra 'dask'."
    ) from error
