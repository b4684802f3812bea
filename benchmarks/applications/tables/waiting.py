"""Where users wait: the first call in a process, and the search in ``complete``."""

import subprocess
import sys

import numpy as np
from common import print_machine, sampled, solve, table, timed

from pymanopt_rankadapt import complete, problems

TWICE = """
import contextlib, io, time
import numpy as np
from pymanopt_rankadapt import complete
from pymanopt_rankadapt.__main__ import main

def draw(m, n, share):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((m, 3)) @ rng.standard_normal((3, n))
    table += 0.3 * rng.standard_normal((m, n))
    return np.where(rng.random((m, n)) < share, table, np.nan)

for _ in range(2):
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        {call}
    print(time.perf_counter() - started)
"""
CALLS = {
    "`complete`, 1000×20": "complete(draw(1000, 20, 0.8))",
    "`complete`, 140×140": "complete(draw(140, 140, 0.5))",
    "`complete`, 80×250": "complete(draw(80, 250, 0.8))",
    "The demo": "main([])",
}


def first_calls():
    row = table("In a new process", "First call, seconds", "Second call")
    for name, call in CALLS.items():
        output = subprocess.check_output(
            [sys.executable, "-c", TWICE.format(call=call)]
        )
        row(name, *(f"{float(x):.2f}" for x in output.split()))


def search():
    row = table(
        "10,000², rank 6, OS 6", "Rank", "Seconds", "Over one fit told the rank"
    )
    values, cells = sampled(10_000, 10_000, 6, 6, 1000).data
    noise = values.std() * np.random.default_rng(0).standard_normal(len(values))
    for level in 0.1, 0.5:
        data = values + level * noise, cells
        one = min(
            timed(lambda x: solve(problems.completion(x, 6)), data)[1] for _ in range(3)
        )
        model, seconds = min(
            (timed(complete, data, verbosity=0) for _ in range(2)), key=lambda x: x[1]
        )
        row(f"{level:.0%} noise", model.rank, seconds, seconds / one)


if __name__ == "__main__":
    print_machine()
    first_calls()
    search()
