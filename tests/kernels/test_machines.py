"""Machines that refuse compiled code or threads, or fork at a bad moment."""

import os
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest

from pymanopt_rankadapt import get_num_threads
from pymanopt_rankadapt.kernels import threads

pytest.importorskip("llvmlite")

START = """
import ctypes, os, sys, threading, time
sys.modules.update(jax=None, torch=None)
import numpy as np
from pymanopt_rankadapt import RankAdaptive, problems
from pymanopt_rankadapt.kernels.compiler import compiled_kernels

def solve(rank):
    a = np.random.default_rng(0).normal(size=(90, rank))
    result = RankAdaptive(verbosity=0).run(problems.completion(a @ a.T, 20))
    assert result.converged and result.rank == rank
"""
HARDEN = "if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0): sys.exit(77)  # PR_SET_MDWE\n"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, or uses prctl")


def run(code, **variables):
    command = [sys.executable, "-c", START + code]
    status = subprocess.run(command, env=os.environ | variables, timeout=100).returncode
    if status == 77:
        pytest.skip("this kernel cannot forbid executable memory")
    assert status == 0


@on_linux
@pytest.mark.parametrize("before", ["", "solve(1)\n"])
def test_a_process_that_may_not_make_memory_executable(before):
    run(before + HARDEN + "solve(14); assert compiled_kernels() is None")


def test_a_kernel_that_fails_to_compile():
    run("compiled_kernels()._machine = None; solve(2); assert not compiled_kernels()")


def test_compilation_can_be_turned_off():
    run("solve(2); assert 'llvmlite' not in sys.modules", RANKADAPT_DISABLE_JIT="1")


@on_linux
def test_a_fork_while_another_thread_compiles():
    run("""
import signal
module, entered = compiled_kernels(), threading.Event()
machine = module._machine
module._machine = lambda: entered.set() or time.sleep(0.1) or machine()
threading.Thread(target=solve, args=[1]).start()
entered.wait()
if not os.fork():
    signal.alarm(60)
    solve(6)
    os._exit(0)
assert os.wait()[1] == 0
""")


def test_tasks_run_once_and_are_let_go_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads._shared, "pool", threads._Pool(4, "test"))
    monkeypatch.setattr(threading.Thread, "start", refuse)
    calls = []
    results = threads.in_parallel(lambda i: calls.append(i) or np.ones(i), 3)
    last = weakref.ref(results.pop())
    assert calls == [0, 1, 2] and last() is None


def test_the_packages_own_setting_for_threads_comes_first(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setenv("RANKADAPT_NUM_THREADS", "1")
    assert get_num_threads() == 1
