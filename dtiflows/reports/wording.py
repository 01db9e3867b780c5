"""The methods paragraph, written from the settings and rounds that were really used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tomli_w

from dtiflows import __version__
from dtiflows.methods.table import METHODS
from dtiflows.settings import Settings

_NIPYPE = (
    "Gorgolewski K, Burns CD, Madison C, et al. (2011). Nipype: a flexible, lightweight and extensible "
    "neuroimaging data processing framework in Python. Frontiers in Neuroinformatics 5, 13."
)
_REORIENTATION = (
    "Alexander DC, Pierpaoli C, Basser PJ, Gee JC (2001). Spatial transformations of diffusion tensor "
    "magnetic resonance images. IEEE Transactions on Medical Imaging 20(11), 1131–1139."
)


@dataclass(frozen=True)
class Methods:
    """A paragraph, the `references` that its bracketed numbers point to, and its `settings` as TOML."""

    text: str
    references: list[str]
    settings: str


class _Writer:
    """Numbers each reference when it is first cited, and remembers which sections were described."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.references: list[str] = []
        self.sections: list[str] = []

    def cite(self, references: Iterable[str]) -> str:
        cited = dict.fromkeys(references)
        self.references += [reference for reference in cited if reference not in self.references]
        numbers = sorted(self.references.index(reference) + 1 for reference in cited)
        return f" [{', '.join(map(str, numbers))}]" if numbers else ""

    def describe(self, name: str) -> str:
        self.sections.append(name)
        section = self.settings[name]
        return section.describe().strip().rstrip(".") + self.cite(section.references)

    def registration(self, subject: str, stages: Iterable[str]) -> str:
        self.sections.append("registration")
        first, *later = (self.describe(METHODS[name].section) for name in stages)
        refined = "".join(f" The result was refined with {phrase}." for phrase in later)
        return f"{subject} with {first}.{refined}"

    def resampling(self) -> str:
        return (
            "Tensors were resampled once, with log-Euclidean interpolation, and reoriented by preservation "
            f"of principal direction{self.cite([_REORIENTATION])}."
        )

    def finish(self, sentences: list[str]) -> Methods:
        return Methods(
            " ".join(sentences), self.references, tomli_w.dumps(self.settings.resolved(self.sections))
        )


def pair_methods(settings: Settings) -> Methods:
    """How one image was registered to another."""
    writer = _Writer(settings)
    return writer.finish([
        f"Images were processed with dtiflows {__version__}.",
        writer.registration("The moving image was registered to the fixed one", settings.registration.stages),
        writer.resampling(),
    ])  # fmt: skip


def study_methods(
    settings: Settings, *, count: int, fitted: bool, rounds: Sequence[Mapping[str, Any]], template: str | None
) -> Methods:
    """How `count` images, `fitted` here or not, were brought to a `template`, or to an atlas of their own."""
    writer = _Writer(settings)
    sentences = [
        f"{counted(count, 'diffusion scan' if fitted else 'tensor image')} {'was' if count == 1 else 'were'} "
        f"processed with dtiflows {__version__}, which runs on Nipype{writer.cite([_NIPYPE])}."
    ]
    if fitted:
        sentences.append(f"Tensors were fitted by {writer.describe('fit')}.")
    if template is not None:
        subject = f"Each image was registered to the template {template}"
        sentences += [writer.registration(subject, settings.registration.stages), writer.resampling()]
        return writer.finish(sentences)
    if rounds:
        kinds = Counter(done["name"].partition("-")[0] for done in rounds)
        sentences += [
            f"An atlas was built with no subject as its reference, in {counted(len(rounds), 'round')} "
            f"({', '.join(f'{number} {kind}' for kind, number in kinds.items())}); after each, it was "
            "moved to the subjects’ mean size and shape.",
            writer.registration("Images were registered to it", dict.fromkeys(r["method"] for r in rounds)),
        ]
    writer.sections.append("atlas")
    mean = settings.atlas.mean.replace("euclidean", "Euclidean")
    sentences += [writer.resampling(), f"The atlas is their {mean} mean, weighted by each scan’s coverage."]
    return writer.finish(sentences)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
