"""The program of a local worker: it runs the steps that come down a pipe, and ends with its driver."""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection


def main(pipe: Connection) -> None:
    threading.Thread(target=_end_with_driver, daemon=True).start()
    # As an exception, so that a file that is being written is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    gc.set_threshold(50_000, 20, 20)
    from dtiflows.execution.tasks import perform

    while True:
        try:
            task = pipe.recv()
            # What libraries print, and the trace of a crash, belong in the step's log.
            with suppress(OSError), task.log.open("ab") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            pipe.send(perform(task))
        except (EOFError, ConnectionError):
            os._exit(0)


def _end_with_driver() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    main(Connection(int(sys.argv[1])))
