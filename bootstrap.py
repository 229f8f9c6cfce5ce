"""Runs Bumpless from a fresh clone, with nothing installed but Python 3.11 or later.

    python bootstrap.py bumpless run S4      any Bumpless command
    python bootstrap.py pytest               any development tool: pytest, ruff, mypy, mkdocs, python

The first call makes the virtual environment .venv and installs the locked versions into it.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
LOCK = ROOT / "requirements.lock"


def install(development: bool) -> None:
    """Install what is missing, unless a stamp says that these very requirements are installed."""
    stamp = ENVIRONMENT / ("installed-development" if development else "installed")
    digest = hashlib.sha256(bytes(ROOT) + LOCK.read_bytes() + (ROOT / "pyproject.toml").read_bytes())
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == digest.hexdigest():
        return
    print(f"Installing into {ENVIRONMENT}; this takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, clear=True)
    package = ".[dev]" if development else "."
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--constraint", LOCK.name, "--editable", package]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr, check=False).returncode:
        sys.exit("pip could not install the packages; see its message above, then try again")
    stamp.write_text(digest.hexdigest())


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  (this script is what an older Python meets first)
        sys.exit(f"Bumpless needs Python 3.11 or later, and this is {sys.version.split()[0]}")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    tool, *arguments = sys.argv[1:]
    install(development=tool != "bumpless")
    module = [] if tool == "python" else ["-m", tool]
    try:
        return subprocess.run([PYTHON, *module, *arguments], check=False).returncode
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
