import threading
import time

from dendropy_qbd._utils.workers import count_free_threads, map_parallel


def test_work_within_a_full_pool_stays_on_its_thread():
    barrier = threading.Barrier(2, timeout=10)

    def is_on_one_thread(_):
        barrier.wait()
        thread_ids = map_parallel(lambda _: threading.get_ident(), range(4), 2)
        barrier.wait()
        return set(thread_ids) == {threading.get_ident()}

    assert map_parallel(is_on_one_thread, range(2), 2) == [True, True]
    assert count_free_threads(2) == 2


def test_the_last_item_gets_the_idle_cores():
    def count_threads(is_last):
        deadline = time.monotonic() + 10
        while is_last and count_free_threads(8) < 3 and time.monotonic() < deadline:
            time.sleep(0.001)
        return count_free_threads(8)

    assert map_parallel(count_threads, [False, False, True], 3)[-1] == 3
