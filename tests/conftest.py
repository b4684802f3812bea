import os
from collections import Counter

import pytest


@pytest.hookimpl(hookwrapper=True)
def pytest_cmdline_main(config):
    """Use two processes if pytest-xdist is there. ``-n 0`` turns that off."""
    option, is_worker = config.option, "PYTEST_XDIST_WORKER" in os.environ
    if getattr(option, "numprocesses", 0) is None and not (is_worker or option.usepdb):
        option.numprocesses, option.dist = 2, "worksteal"
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    yield


def pytest_addoption(parser):
    parser.addoption(
        "--all-cases", action="store_true", help="run halved tests in full"
    )


def pytest_collection_modifyitems(config, items):
    """Run half the cases of a test marked ``halved``, to keep the suite short."""
    seen, kept, dropped = Counter(), [], []
    for item in items:
        number = seen[name := item.nodeid.partition("[")[0]]
        seen[name] += 1
        # The Thue–Morse sequence, unlike a stride, meets each value of a parameter.
        is_dropped = item.get_closest_marker("halved") and number.bit_count() % 2
        (dropped if is_dropped and not config.option.all_cases else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept
