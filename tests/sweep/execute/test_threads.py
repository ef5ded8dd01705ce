import threading

import pytest

from clogsweep._execute.threads import Pool, with_help


def test_idle_threads_help_with_the_parts_of_a_tile():
    together, kept = threading.Barrier(3, timeout=60), []

    def produce(task, _thread):
        with_help([together.wait] * 3 * task)
        return -task

    Pool([0, 2], produce, lambda *done: kept.append(done)).run(3)
    assert sorted(kept) == [(0, 0), (2, -2)]


def test_an_error_in_a_part_ends_the_run_and_nothing_is_put():
    kept = []
    with pytest.raises(ZeroDivisionError):
        Pool([1], lambda *_: with_help([int, lambda: 1 / 0]), lambda *x: kept.append(x)).run(2)
    assert not kept
