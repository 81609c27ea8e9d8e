#!/usr/bin/env bash
# Create .venv and install torchmis into it. Name extras as one argument: scripts/setup.sh dev,bench
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
pip=(.venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt)
"${pip[@]}" torch
"${pip[@]}" --editable ".${1:+[$1]}"
.venv/bin/python -c 'import torchmis; print("torchmis is installed. On a CPU it uses:", torchmis.cpu_kernel())'
