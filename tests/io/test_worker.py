import threading

from xorcast_io.worker import SMALL, Worker


async def test_work_leaves_its_thread_once_it_has_been_quick_and_returns_when_it_is_not():
    now = 0.0
    worker = Worker(lambda: now)

    async def inline(seconds, count=1, size=100):
        def job():
            nonlocal now
            now += seconds
            return threading.current_thread() is threading.main_thread()

        return [await worker.run(size, job) for _ in range(count)]

    assert await inline(0.01, 20) == [False] * 20
    assert await inline(0.001, 18) == [False] * 16 + [True] * 2
    assert await inline(0.001, size=SMALL + 1) == [False]
    assert await inline(0.03, 2) == [True, False]
    assert await inline(0.001, 33) == [False] * 32 + [True]
    assert await inline(0.01, 2) == [True, False]
