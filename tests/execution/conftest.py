"""Drivers in processes of their own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def start(monkeypatch):
    """`start("-m", module, ...)` starts a Python that can import these tests, and ends it after the test."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    processes = []

    def launch(*arguments, before=()):
        processes.append(
            subprocess.Popen(
                [*before, sys.executable, *map(str, arguments)],
                stderr=subprocess.PIPE,
                text=True,
                # A shell that runs the tests in the background has switched Ctrl-C off.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return processes[-1]

    yield launch
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def start_driver(start):
    return lambda folder, plugin: start("-m", "tests.execution.driver", folder, plugin)
