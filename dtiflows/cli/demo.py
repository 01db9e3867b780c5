"""`dtiflows demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dtiflows.cli import execution_options, options


def demo(
    out: Annotated[Path, Argument(metavar="OUT", help="The folder for scans and results.")] = Path(
        "dtiflows-demo"
    ),
    method: options.MethodName = None,
    seed: Annotated[int, Option(min=0, help="The seed of the cohort and of every random search.")] = 0,
    plugin: execution_options.Plugin = None,
    nprocs: execution_options.Nprocs = None,
    threads: options.Threads = None,
    mem: execution_options.Memory = None,
    work_dir: execution_options.WorkDir = None,
    no_report: options.NoReport = False,
) -> None:
    """Take a cohort of phantoms from scans to an atlas, a report and tables.

    Nothing is downloaded. The phantoms' deformations are known, so the atlas's error is printed at the end.

    \b
    Example:
      dtiflows demo
    """
    from dtiflows.workflows.demo import run_demo

    flags = {
        "registration.method": method,
        "study.report": not no_report,
        **execution_options.execution_flags(plugin, nprocs, threads, mem),
    }
    done = run_demo(out, options.resolve_settings(None, None, flags, seed=seed), seed, work_dir)
    print(f"Scans:    {done.scans}\nAtlas:    {done.atlas}\nRegions:  {done.results / 'regions.tsv'}")
    if not no_report:
        print(f"Report:   {done.results / 'report.html'}")
    print(
        "Mean error against the known truth\n"
        f"  position in white matter: {done.before_mm:.2f} mm before, {done.after_mm:.2f} mm after\n"
        f"  region means: {done.fa_error:.3f} in FA, {done.md_error:.1%} in MD"
    )
