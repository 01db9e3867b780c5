"""The program of a SLURM job: `python -m dtiflows.execution.job FOLDER VERSION` runs the step saved there."""

from __future__ import annotations

import gc
import pickle
import signal
import sys
from contextlib import suppress
from pathlib import Path

TASK = "_task.pickle"
CAUSE = "_cause.txt"
# The exit status of a step that raised an error, as against a job that never got as far as its step.
STEP_FAILED = 70


def main(folder: Path, version: str) -> int:
    # As an exception, so that a file that is being written is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    gc.set_threshold(50_000, 20, 20)
    from dtiflows.execution.cache import code_version
    from dtiflows.execution.tasks import Failed, perform
    from dtiflows.io.atomic import write_text

    result = (
        perform(pickle.loads((folder / TASK).read_bytes()))
        if version == code_version()
        else Failed(f"the job runs dtiflows {code_version()}, but the driver runs {version}.")
    )
    gc.freeze()
    if not isinstance(result, Failed):
        return 0
    with suppress(OSError):
        write_text(folder / CAUSE, result.cause)
    return STEP_FAILED


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2]))
