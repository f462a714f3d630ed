"""Where runs are carried out: in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import codec

from .._online.config import Config
from .._online.record import Record
from .._online.run import run

Task = tuple[Config, int]

_RESTARTS = 3
_CONNECT_SECONDS = 10


def _run_task(config: Config, number: int) -> Record:
    return run(config, number, Record())


def _start_worker(threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    codec.set_threads(threads)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def in_processes(tasks: Sequence[Task], jobs: int) -> Iterator[tuple[int, Record]]:
    """Run tasks in local processes, and yield (position, record) as each finishes.

    If a worker dies, the unfinished tasks start again.
    """
    waiting = set(range(len(tasks)))
    restarts = 0
    threads = max(1, codec.get_threads() // jobs)
    while waiting:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(min(jobs, len(waiting)), context, _start_worker, (threads,))
        try:
            futures = {
                pool.submit(_run_task, *tasks[position]): position for position in sorted(waiting)
            }
            for future in as_completed(futures):
                yield futures[future], future.result()
                waiting.remove(futures[future])
                restarts = 0
        except BrokenProcessPool:
            if (restarts := restarts + 1) >= _RESTARTS:
                raise codec.CodecError(
                    "worker processes keep dying; lower --jobs if memory is short, and in a script "
                    "call simulate under if __name__ == '__main__'"
                ) from None
        finally:
            if waiting:  # Do not wait for runs whose results nobody will read.
                for process in list((pool._processes or {}).values()):  # noqa: SLF001
                    process.kill()
            pool.shutdown(cancel_futures=True)


def on_cluster(tasks: Sequence[Task], address: str) -> Iterator[tuple[int, Record]]:
    """Run tasks on a Dask cluster, and yield (position, record) as each finishes."""
    try:
        import distributed
    except ImportError:
        raise codec.InputError(
            "a scheduler needs the cluster extra: pip install '.[cluster]'"
        ) from None
    try:
        distributed.comm.get_address_host_port(address)  # The client hangs on a malformed one.
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise codec.InputError(f"cannot reach the Dask scheduler at {address!r}: {error}") from None
    with client:
        futures = {
            client.submit(_run_task, *task, pure=False): position
            for position, task in enumerate(tasks)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures.pop(future), future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            cause = str(error).partition("\n")[0]
            raise codec.CodecError(f"the cluster could not finish a run: {cause}") from None
