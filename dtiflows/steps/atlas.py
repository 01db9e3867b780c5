"""The steps of an atlas build, from work files to work files. Each writes in `folder` and names its results.

A placed subject is two files: its transform, and its tensors on the atlas's grid, whose companions are where
it has data and its extra channels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dtiflows.atlas.mean import average
from dtiflows.atlas.placement import Placement, centred, place
from dtiflows.atlas.rounds import Round, align, update_atlas
from dtiflows.atlas.settings import AtlasSettings
from dtiflows.atlas.shape import corrected
from dtiflows.atlas.space import outline
from dtiflows.io import workfiles
from dtiflows.io.tensors import save_tensors
from dtiflows.io.transforms import load_transform
from dtiflows.methods.base import MethodSettings
from dtiflows.methods.registration import method_features
from dtiflows.methods.table import METHODS
from dtiflows.spatial.grid import Grid, Image
from dtiflows.spatial.transform import resample
from dtiflows.steps.sources import Source, load_anchors
from dtiflows.tensors.image import TensorImage

Results = dict[str, Any]


def _with(image: TensorImage, companions: Mapping[str, Image]) -> TensorImage:
    return replace(image, companions={**image.companions, **companions})


def _fetch(path: Path, features: Path | None) -> TensorImage:
    return _with(workfiles.fetch_tensors(path), workfiles.fetch_images(features) if features else {})


def _store_features(folder: Path, image: TensorImage, method: str, settings: MethodSettings) -> Path:
    return workfiles.store_images(folder / f"{method}.arrays", method_features(method, image, settings))


def prepare_subject(folder: Path, *, source: Source, methods: Mapping[str, MethodSettings]) -> Results:
    """Read a subject once, and compute what no round will change."""
    image = source.load()
    with_features = [name for name in methods if hasattr(METHODS[name].code, "features")]
    return {
        "subject": workfiles.store_tensors(folder / "subject.arrays", image),
        "outline": outline(image),
        "features": {name: _store_features(folder, image, name, methods[name]) for name in with_features},
    }


def atlas_features(folder: Path, *, atlas: Path, round_: Round, anchors: Sequence[Path]) -> Results:
    """What a round's method computes from the atlas alone, once for all subjects."""
    image = _with(workfiles.fetch_tensors(atlas), load_anchors(anchors))
    return {"features": _store_features(folder, image, round_.method, round_.settings)}


def _store_placement(folder: Path, subject: TensorImage, placement: Placement) -> Results:
    companions = {"seen": placement.seen}
    for name, channel in subject.companions.items():
        if name.startswith("channel-"):
            # Each scanner has its own units, so a channel is averaged relative to its level in the brain.
            moved = resample(channel, placement.tensors.grid, placement.transform)
            level = np.abs(moved.data[placement.tensors.mask]).mean()
            companions[name] = Image(moved.data / (level or 1), moved.grid)
    placed = replace(placement.tensors, companions=companions)
    return {
        "transform": workfiles.store_transform(folder / "transform.arrays", placement.transform),
        "placed": workfiles.store_tensors(folder / "placed.arrays", placed),
    }


def centre_subject(folder: Path, *, subject: Path, shape: Sequence[int], affine: Sequence[Any]) -> Results:
    """Put a subject in the middle of the atlas's grid."""
    image = workfiles.fetch_tensors(subject)
    return _store_placement(folder, image, centred(image, Grid(tuple(shape), np.array(affine))))


def align_subject(
    folder: Path,
    *,
    round_: Round,
    atlas: Path,
    subject: Path,
    previous: Path,
    correction: Path,
    atlas_features: Path | None,
    subject_features: Path | None,
    anchors: Sequence[Path],
) -> Results:
    """Register a subject to the atlas, from where the round before left it."""
    fixed = _with(_fetch(atlas, atlas_features), load_anchors(anchors))
    moving = _fetch(subject, subject_features)
    start = map(workfiles.fetch_transform, (previous, correction))
    return _store_placement(folder, moving, align(round_, fixed, moving, *start))


def settle_subject(folder: Path, *, atlas: Path, subject: Path, previous: Path, correction: Path) -> Results:
    """Resample a subject through its last transform and the atlas's last correction."""
    grid, image = workfiles.fetch_tensors(atlas).grid, workfiles.fetch_tensors(subject)
    transform = corrected(workfiles.fetch_transform(previous), workfiles.fetch_transform(correction), grid)
    return _store_placement(folder, image, place(image, grid, transform))


class _Placements:
    """Placed subjects, read one at a time. The sums of their extra channels grow as they pass."""

    def __init__(self, transforms: Sequence[Path], placed: Sequence[Path]) -> None:
        self._files = zip(transforms, placed, strict=True)
        self._sums: dict[str, Any] = defaultdict(float)
        self._seen: Any = 0.0

    def __iter__(self) -> Iterator[Placement]:
        for transform, placed in self._files:
            tensors = workfiles.fetch_tensors(placed)
            seen = tensors.companions["seen"]
            self._seen += seen.data
            for name in sorted(tensors.companions.keys() - {"seen"}):
                self._sums[name] += seen.data * tensors.companions[name].data
            yield Placement(workfiles.fetch_transform(transform), tensors, seen)

    def channels(self, grid: Grid) -> dict[str, Image]:
        """The mean of each extra channel."""
        return {name: Image(total / np.maximum(self._seen, 1e-6), grid) for name, total in self._sums.items()}


def next_atlas(
    folder: Path,
    *,
    transforms: Sequence[Path],
    placed: Sequence[Path],
    settings: AtlasSettings,
    before: Path | None,
) -> Results:
    """The mean of a round, moved to the subjects' mean shape."""
    placements = _Placements(transforms, placed)
    update = update_atlas(placements, settings, workfiles.fetch_tensors(before) if before else None)
    grid = update.atlas.grid
    channels = {
        name: resample(mean, grid, update.correction) for name, mean in placements.channels(grid).items()
    }
    return {
        "atlas": workfiles.store_tensors(folder / "atlas.arrays", _with(update.atlas, channels)),
        "correction": workfiles.store_transform(folder / "correction.arrays", update.correction),
        "change": float(update.change),
        "converged": bool(update.converged),
    }


def _store_average(folder: Path, placements: Iterator[Placement], settings: AtlasSettings) -> Results:
    mean = average(placements, settings)
    atlas = _with(mean.atlas, {"coverage": mean.coverage, "spread": mean.spread})
    return {"atlas": workfiles.store_tensors(folder / "atlas.arrays", atlas)}


def final_atlas(
    folder: Path, *, transforms: Sequence[Path], placed: Sequence[Path], settings: AtlasSettings
) -> Results:
    """The mean of the settled subjects, with its coverage and spread as companions."""
    return _store_average(folder, iter(_Placements(transforms, placed)), settings)


def template_mean(
    folder: Path,
    *,
    template: Source,
    subjects: Sequence[Source],
    warps: Sequence[Path],
    settings: AtlasSettings,
) -> Results:
    """The same for subjects that were normalised to a template."""
    grid = template.check()
    pairs = zip(subjects, warps, strict=True)
    placements = (place(subject.load(), grid, load_transform(warp)) for subject, warp in pairs)
    shown = template.tensor
    if not template.fa_only:  # The report then needs no word about the template's layout.
        save_tensors(shown := folder / "template.nii", template.load())
    return {**_store_average(folder, placements, settings), "template": shown}
