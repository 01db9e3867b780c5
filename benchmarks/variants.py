"""A table of one deformable method's errors under several settings, from a common affine start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.cases import Case, errors, print_table
from dtiflows.methods.base import MethodSettings
from dtiflows.methods.registration import method_features, run_method
from dtiflows.methods.table import METHODS


def compare(method: str, cases: Sequence[Case], variants: Mapping[str, MethodSettings]) -> None:
    """Print the mean errors. The default features are computed once, and equal settings run once."""
    results: dict[MethodSettings | None, list[dict[str, float]]] = {None: []}
    results |= {settings: [] for settings in variants.values()}
    affine = METHODS["multichannel-affine"]
    for case in cases:
        start = run_method(affine.name, case.fixed, case.moving, None, affine.settings())
        fixed, moving = (
            replace(image, companions=method_features(method, image, METHODS[method].settings()))
            for image in (case.fixed, case.moving)
        )
        for settings, rows in results.items():
            row = errors(case, run_method(method, fixed, moving, start, settings) if settings else start)
            size = case.fixed.grid.voxel_size
            rows.append(row | {"wm_voxels": row["wm_mm"] / size, "brain_voxels": row["brain_mm"] / size})
    table = []
    for name, settings in {"affine start": None, **variants}.items():
        rows = results[settings]
        table.append(
            {"variant": name, **{key: float(np.mean([row[key] for row in rows])) for key in rows[0]}}
        )
    print_table(table)
