#!/usr/bin/env bash
# Install a wheel and a git URL, each into a new environment, and run the command on real data.
set -euo pipefail
data=$(cd "${PYRO_ISB_DATA:?Set PYRO_ISB_DATA to the folder of real data}" && pwd)
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

for kind in wheel git; do
  "${PYTHON:-python3}" -m venv "$kind"
  pip=("$kind/bin/python" -m pip --disable-pip-version-check --quiet)
  source="git+file://$root"
  if [ "$kind" = wheel ]; then
    "${pip[@]}" wheel --no-deps --wheel-dir dist "$root"
    source=$(echo dist/*.whl)
  fi
  "${pip[@]}" install "$(grep '^torch==' "$root/requirements.txt")"
  "${pip[@]}" install "$source"
  run=("$kind/bin/pyro-isb")
  "${run[@]}" fit "$data/stem_cell_counts.csv" --time hours --likelihood counts --out "$kind-cells" --quiet
  "${run[@]}" fit "$data/white_storks.csv" --time timestamp --out "$kind-storks" --quiet
  "${run[@]}" sample "$kind-storks" --times 2018-09-01 -n 2
done
