"""Set up dtiflows in `.venv`, on first use, and then run it or its tests.

python3 start.py demo        any dtiflows command line
python3 start.py test        the tests; further arguments go to pytest
"""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / "bin" / "python"


def install(extras: str) -> None:
    """Install the package with `extras`, unless that was done since setup.cfg last changed."""
    stamp, wanted = ENVIRONMENT / f"installed{extras}", (ROOT / "setup.cfg").read_text(encoding="utf-8")
    if stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return
    print(f"Installing dtiflows in {ENVIRONMENT} ...", file=sys.stderr, flush=True)
    if not (ENVIRONMENT / "bin" / "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"], cwd=ROOT):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted, encoding="utf-8")


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("dtiflows needs Python 3.11 or later.")
    if arguments[:1] == ["test"]:
        install("[test]")
        parallel = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadgroup"]
        return subprocess.call([PYTHON, "-m", "pytest", *parallel, *arguments[1:]], cwd=ROOT)
    install("")
    return subprocess.call([PYTHON, "-m", "dtiflows", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
