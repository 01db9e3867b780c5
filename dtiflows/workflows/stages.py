"""Running a study's workflows one after another, each built from the results of those before."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from dtiflows.execution.nodes import step
from dtiflows.execution.resources import Needs, estimate
from dtiflows.execution.runner import Runner
from dtiflows.interfaces.base import Step
from dtiflows.workflows.subjects import Subject

Results = Mapping[str, Mapping[str, Any]]
"""The outputs of one step, by subject."""


class Unfinished(Exception):
    """A workflow has a step that failed or, in a dry run, one that is not cached."""


def for_each(
    name: str,
    stage: str,
    subjects: Sequence[Subject],
    interface: Callable[[Subject], Step],
    *,
    kind: str = "resample",
    voxels: int = 0,
) -> Workflow:
    """A workflow with one node for each subject, named after it. `voxels` are those of the atlas."""
    workflow = Workflow(name)
    workflow.add_nodes(
        [
            step(
                interface(each),
                each.name,
                stage=stage,
                subject=each.name,
                needs=estimate(kind, max(voxels, each.voxels)),
            )
            for each in subjects
        ]
    )
    return workflow


class Stages:
    """A runner, and what was found cached in each stage. `later` is the work still to come, in seconds."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.later = 0.0
        self.cached: Counter[str] = Counter()
        self.skipped: set[str] = set()

    def run(self, workflow: Workflow) -> dict[str, Results]:
        """The outputs of every step, by stage and subject; a step that joins subjects is under ""."""
        outcome = self._runner.run(workflow, later=self.later)
        for node in outcome.cached:
            self.cached[node.stage.removesuffix(", mean")] += 1
        if outcome.failures or outcome.waiting:
            raise Unfinished
        results: dict[str, dict[str, Any]] = defaultdict(dict)
        for node, outputs in outcome.outputs.items():
            results[node.stage][node.subject or ""] = outputs
        return dict(results)

    def one(self, interface: Step, name: str, stage: str, needs: Needs) -> Mapping[str, Any]:
        """The outputs of a step that is about all subjects."""
        workflow = Workflow(name)
        workflow.add_nodes([step(interface, "all", stage=stage, needs=needs)])
        return self.run(workflow)[stage][""]

    def skip(self, stage: str) -> None:
        self.skipped.add(stage)

    def prune(self, paths: Iterable[str | Path]) -> None:
        self._runner.prune([Path(path) for path in paths])
