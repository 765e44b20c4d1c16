import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsecode as sc
from sparsecode.runtime.threads import parallel_map, split


@given(st.integers(1, 10**5), st.floats(1, 1e8), st.none() | st.integers(10, 10**4))
def test_split_covers_the_range_once(count, work, most):
    parts = split(count, work, most=most)

    assert [part.start for part in parts] == [0] + [part.stop for part in parts[:-1]]
    assert parts[-1].stop == count
    assert all(0 < part.stop - part.start <= (most or count) for part in parts)


def test_tasks_run_side_by_side_and_keep_their_order(threads):
    threads(3)
    barrier = threading.Barrier(3, timeout=20)

    assert parallel_map(lambda n: (barrier.wait(), n)[1], range(6)) == list(range(6))


def test_an_error_in_a_task_reaches_the_caller(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda n: 1 / (n - 7), range(20))


def test_the_function_overrides_the_variable(threads, monkeypatch):
    monkeypatch.setenv("SPARSECODE_NUM_THREADS", "5")
    assert sc.get_num_threads() == 5
    threads(3)
    assert sc.get_num_threads() == 3


def test_a_bad_thread_count_is_refused(threads, monkeypatch):
    with pytest.raises(ValueError, match="count"):
        threads(0)
    monkeypatch.setenv("SPARSECODE_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="SPARSECODE_NUM_THREADS"):
        sc.get_num_threads()


def test_small_work_is_done_without_counting_the_threads(monkeypatch):
    monkeypatch.setattr("sparsecode.runtime.threads.get_num_threads", lambda: pytest.fail("asked"))

    assert parallel_map(lambda part: (part.start, part.stop), split(30, 10)) == [(0, 30)]


def test_the_limits_that_joblib_sets_in_its_workers_count(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("sparsecode.runtime.threads._cpu_quota", lambda: 12)
    for name in ("SPARSECODE", "OMP", "NUMBA"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    found = [sc.get_num_threads()]
    for name, value in [("OMP", "junk"), ("OMP", "8,2"), ("NUMBA", "3"), ("SPARSECODE", "20")]:
        monkeypatch.setenv(f"{name}_NUM_THREADS", value)
        found.append(sc.get_num_threads())

    assert found == [12, 12, 8, 3, 20]


def test_the_caller_does_the_work_where_no_thread_can_start(threads, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    threads(50)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert parallel_map(lambda n: n * n, range(60)) == [n * n for n in range(60)]
