import os

import pytest


@pytest.hookimpl(hookwrapper=True)
def pytest_cmdline_main(config):
    """Use two processes if pytest-xdist is there. ``-n 0`` turns that off."""
    option, is_worker = config.option, "PYTEST_XDIST_WORKER" in os.environ
    if getattr(option, "numprocesses", 0) is None and not (is_worker or option.usepdb):
        option.numprocesses = 2
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    yield
