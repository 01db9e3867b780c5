"""The stage, the subjects done and the time left: as a bar on a terminal, and as plain lines elsewhere."""

from __future__ import annotations

import logging
import sys
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from dtiflows.execution.tasks import Task

log = logging.getLogger(__name__)


@dataclass
class _Stage:
    """A subject is done when all its steps in the stage are. Steps of the whole group count as no subject."""

    left: Counter[str | None] = field(default_factory=Counter)
    subjects: int = 0
    done: int = 0
    shown: bool = False

    @property
    def count(self) -> str:
        return f"{self.done} of {self.subjects} subjects" if self.subjects else ""


class Progress:
    """Follows the steps of a run. Cached steps are counted, and not shown."""

    def __init__(self) -> None:
        self.ran: set[Any] = set()
        self.cached: set[Any] = set()
        self._stages: dict[str, _Stage] = {}
        self._expected: set[Task] = set()
        self._work_left = self._work_done = 0.0
        self._start: float | None = None
        self._bar: Any = None
        self._rows: dict[str, Any] = {}

    def expect(self, tasks: Iterable[Task], later: float) -> None:
        """Take on the steps of a graph, after which `later` estimated seconds of work will follow."""
        for name in list(self._rows):
            self._bar.remove_task(self._rows.pop(name))
        self._stages, self._expected = {}, set(tasks)
        self._work_left = later + sum(task.needs.seconds for task in self._expected)
        for task in self._expected:
            stage = self._stages.setdefault(task.stage, _Stage())
            stage.subjects += task.subject is not None and task.subject not in stage.left
            stage.left[task.subject] += 1

    def started(self, task: Task) -> None:
        if self._start is None:
            self._start = time.monotonic()
            self._bar = _bar() if sys.stderr.isatty() else None
        if task not in self._expected:
            log.info("%s: running again, for a file that was pruned", task.label)
            return
        stage = self._stages[task.stage]
        if not stage.shown:
            stage.shown = True
            if self._bar:
                self._rows[task.stage] = self._bar.add_task(task.stage, total=None, count="", left="")
                self._draw()
            else:
                log.info("%s: started", task.stage)

    def finished(self, task: Task, *, ran: bool) -> None:
        if ran:
            self.ran.add(task.folder)
            self.cached.discard(task.folder)
            self._work_done += task.needs.seconds
        elif task.folder not in self.ran:
            self.cached.add(task.folder)
        if task not in self._expected:
            return
        stage = self._remove(task)
        complete = not stage.left[task.subject]
        stage.done += complete and task.subject is not None
        if self._bar:
            self._draw()
        elif ran and complete:
            what = f"{task.subject} done, {stage.count}" if task.subject else "done"
            log.info("%s: %s", task.stage, "; ".join(filter(None, (what, self._time_left()))))

    def failed(self, task: Task, cause: str) -> None:
        log.warning("%s failed: %s", task.label, cause)
        if task in self._expected:
            self._expected.remove(task)
            self._work_left -= task.needs.seconds

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar, self._rows = None, {}

    def _remove(self, task: Task) -> _Stage:
        self._expected.remove(task)
        self._work_left -= task.needs.seconds
        stage = self._stages[task.stage]
        stage.left[task.subject] -= 1
        return stage

    def _draw(self) -> None:
        for name, row in list(self._rows.items()):
            stage = self._stages[name]
            if any(stage.left.values()):
                total = stage.subjects or None
                self._bar.update(
                    row, total=total, completed=stage.done, count=stage.count, left=self._time_left()
                )
            else:
                self._bar.remove_task(self._rows.pop(name))
                log.info("%s: done%s", name, stage.count and f", {stage.count}")

    def _time_left(self) -> str:
        """The estimated work that is left, at the pace at which estimated work has been done so far."""
        if self._start is None or not self._work_done or self._work_left < 1e-6:
            return ""
        seconds = self._work_left * (time.monotonic() - self._start) / self._work_done
        if seconds < 90:
            return f"about {max(1, round(seconds))} s left"
        return (
            f"about {seconds / 60:.0f} min left" if seconds < 5400 else f"about {seconds / 3600:.1f} h left"
        )


def _bar() -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.fields[count]}"),
        progress.TextColumn("{task.fields[left]}"),
        console=Console(file=sys.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        refresh_per_second=4,
    )
    bar.start()
    return bar
