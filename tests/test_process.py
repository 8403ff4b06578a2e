"""A call leaves the process as it found it, and works in threads and in forked children."""

import multiprocessing
import os
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qinikit._partitions import summed
from tests.plain import FORMULA, frame


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_linear_algebra_runs_on_one_thread_and_gets_its_threads_back():
    with threadpool_limits(3, "blas"):
        assert 1 in summed(lambda: summed(threads)() & threads())()
        assert threads() == {3}


def test_calls_that_overlap_in_two_threads_give_the_threads_back():
    script = """
import threading, numpy, threadpoolctl
from qinikit._threads import one_thread
counts = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
before, first_in, second_in = counts(), threading.Event(), threading.Event()
def first():
    with one_thread():
        first_in.set()
        second_in.wait()
thread = threading.Thread(target=first)
thread.start()
first_in.wait()
with one_thread():
    second_in.set()
    thread.join()
assert counts() == before, (before, counts())
"""
    two = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "2")
    subprocess.run([sys.executable, "-c", script], env=os.environ | two, check=True, timeout=60)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_writes_a_report_after_its_parent_drew_a_chart(tmp_path):
    curve = frame(900)[1].qini(FORMULA)
    curve._repr_mimebundle_()
    child = multiprocessing.get_context("fork").Process(target=curve.report, args=[tmp_path / "a"])
    child.start()
    child.join(60)
    child.kill()
    assert "<img" in (tmp_path / "a").read_text(encoding="utf-8")
