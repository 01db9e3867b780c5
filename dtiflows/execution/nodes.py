"""Nipype nodes that know their stage, their subject and what they need."""

from __future__ import annotations

import hashlib
import re
from typing import Any

from nipype import Node

from dtiflows.execution.resources import Needs


class Step(Node):
    """An ordinary node, with what the progress display and the plugins want to know about it."""

    stage: str
    subject: str | None
    needs: Needs


def step(
    interface: Any,
    name: str,
    *,
    stage: str,
    subject: str | None = None,
    needs: Needs | None = None,
    local: bool = False,
) -> Step:
    """A node for `interface`. `name` may be any text. A `local` step is too small to be worth a job."""
    needs = needs or Needs()
    node = Step(interface, safe_name(name), mem_gb=needs.mem_gb, run_without_submitting=local)
    node.stage, node.subject, node.needs = stage, subject, needs
    return node


def safe_name(text: str) -> str:
    """A name that Nipype and any file system accept. Different texts keep different names."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", text)[:120]
    if name and name == text:
        return name
    return f"{name}-{hashlib.sha256(text.encode(errors='surrogateescape')).hexdigest()[:8]}"
