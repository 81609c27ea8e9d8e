#!/usr/bin/env bash
# Set up, then run the linters, the type checker and the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# Few of the installed files are ever imported, so let Python compile only those, and once.
unset PYTHONDONTWRITEBYTECODE
PIP_COMPILE=false scripts/setup.sh dev
export PATH="$PWD/.venv/bin:$PATH"
ruff check .
ruff format --check .
lint-imports
mypy
OMP_NUM_THREADS=1 pytest --numprocesses auto "$@"
