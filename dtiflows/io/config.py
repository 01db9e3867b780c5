"""Settings as text: TOML files and `section.key=value`."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from dtiflows.errors import InputError


def read_config(name: str | Path) -> dict[str, Any]:
    """The sections of a TOML file."""
    return tomllib.loads(Path(name).read_text())


def parse_assignment(text: str) -> tuple[str, str, Any]:
    """The section, key and value of `section.key=value`. A value that is not TOML is taken as text."""
    name, equals, value = text.partition("=")
    section, dot, key = name.partition(".")
    if not (equals and dot):
        raise InputError(f"--set {text}: write SECTION.KEY=VALUE, as in registration.method=lssvm.")
    try:
        return section, key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return section, key, value.strip()
