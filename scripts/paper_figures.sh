#!/usr/bin/env bash
# Remake every figure of the paper into docs/figures. Tables and events go to a new folder in runs/.
set -euo pipefail
cd "$(dirname "$0")/.."

out="runs/paper-$(date +%Y%m%d-%H%M%S)"
for config in configs/paper/*.yaml; do
  name=$(basename "$config" .yaml)
  echo "== $name"
  .venv/bin/torchmis compare --config "$config" --out "$out/$name"
  cp "$out/$name/figure.png" "docs/figures/$name.png"
done
echo "Done in $SECONDS s"
