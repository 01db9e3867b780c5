"""Yang et al.'s comparison: HAMMER with FA features, geometric features, and the orientation stage."""

from __future__ import annotations

import argparse

from benchmarks.cases import add_case_arguments, known_cases
from benchmarks.variants import compare
from dtiflows.methods.hammer.settings import Settings

VARIANTS = {
    "FA": Settings(features="fa"),
    "geometric": Settings(orientation_iterations=0),
    "geometric, then orientation": Settings(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_arguments(parser)
    compare("hammer", known_cases(parser.parse_args(), "warp"), VARIANTS)


if __name__ == "__main__":
    main()
