"""Compiling several kernels at once, in processes that leave them on disk for this one.

Threads would not do: Numba's compiler holds one lock. If a process fails, or cannot write, its
kernels are compiled here when they are loaded.
"""

import importlib
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

import loky
import numba

from hazardzoo.adapters.kernels import Kernel
from hazardzoo.progress import compiling

# A process takes as long to start as a few kernels take to compile.
_KERNELS_A_PROCESS, _MOST_PROCESSES = 2, 3


def compile_together(kernels: Iterable[Kernel]) -> None:
    """Compile those that are not on disk: the first here, and the last in other processes."""
    missing = [kernel for kernel in dict.fromkeys(kernels) if kernel.needs_compiling]
    local = [kernel for kernel in missing if not _can_be_named(kernel)]
    waiting = deque(filter(_can_be_named, missing))
    cores = min(loky.cpu_count(), numba.config.NUMBA_NUM_THREADS) if missing else 1
    count = min(cores - 1, len(waiting) // _KERNELS_A_PROCESS, _MOST_PROCESSES)
    with compiling("kernels (first use only)", len(missing)) as bar, ExitStack() as stack:
        threads = []
        for _ in range(count):
            with suppress(OSError):
                process = stack.enter_context(_start())
                stack.callback(process.kill)
                threads.append(threading.Thread(target=_feed, args=(process, waiting, bar.update)))
                threads[-1].start()
        for kernel in local:
            kernel.prepare()
            bar.update()
        while taken := _take(waiting.popleft):
            taken.prepare()
            bar.update()
        for thread in threads:
            thread.join()
        for kernel in missing:
            kernel.prepare()
        bar.update(len(missing) - bar.n)


def _take(pop: Callable[[], Kernel]) -> Kernel | None:
    try:
        return pop()
    except IndexError:
        return None


def _can_be_named(kernel: Kernel) -> bool:
    """Importing a user's module might run a whole analysis, so only ours are sent."""
    module, name = kernel.function.__module__, kernel.function.__name__
    return module.startswith("hazardzoo.") and getattr(sys.modules[module], name, None) is kernel


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )


def _feed(
    process: subprocess.Popen[bytes], waiting: deque[Kernel], done: Callable[[], object]
) -> None:
    assert process.stdin and process.stdout
    # Its first line says that it has started; each later one, that a kernel is on disk.
    with suppress(OSError, ValueError):
        process.stdout.readline()
        while kernel := _take(waiting.pop):
            process.stdin.write(
                f"{kernel.function.__module__} {kernel.function.__name__}\n".encode()
            )
            if not process.stdout.readline():
                return
            done()


if __name__ == "__main__":
    print(flush=True)
    for line in sys.stdin:
        module_name, kernel_name = line.split()
        getattr(importlib.import_module(module_name), kernel_name).prepare()
        print(flush=True)
