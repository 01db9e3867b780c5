"""What the scheduler asks of a plugin."""

from __future__ import annotations

from typing import Any

from nipype.pipeline.plugins.base import PluginBase

from dtiflows.execution.tasks import Result, Task
from dtiflows.settings import Settings


class Plugin(PluginBase):
    """A Nipype plugin that starts steps when there is room and says when they end."""

    def __init__(self, settings: Settings) -> None:
        # Not `super()`: Nipype's MultiProc plugin would open a pool of its own.
        PluginBase.__init__(self)
        self._settings = settings

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Nipype's entry point, for `workflow.run(plugin=...)`. It takes no locks."""
        from dtiflows.execution.runner import Runner

        with Runner(self._settings, next(iter(graph)).base_dir, plugin=self) as runner:
            runner.run_graph(graph)
        runner.raise_failures()

    def _has_room(self, task: Task) -> bool:
        """Whether `task` can start now. With nothing running the answer must soon be yes."""
        raise NotImplementedError

    def _start(self, task: Task, others: int) -> None:
        """Start `task`, knowing that `others` more are ready."""
        raise NotImplementedError

    def _collect(self, *, block: bool) -> list[tuple[Task, Result]]:
        """The steps that have ended since the last call. With `block`, wait for something to change."""
        raise NotImplementedError

    def _postrun_check(self) -> None:
        """Stop whatever still runs."""
