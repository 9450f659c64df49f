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
    source=$(echo dist/*.whl)[fcs]
  fi
  "${pip[@]}" install "$(grep '^torch==' "$root/requirements.txt")"
  "${pip[@]}" install "$source"
  run=("$kind/bin/pyro-isb")
  "${run[@]}" fit "$data/stem_cell_counts.csv" --time hours --likelihood counts --out "$kind-cells" --quiet
  "${run[@]}" fit "$data/white_storks.csv" --time timestamp --out "$kind-storks" --quiet
  "${run[@]}" sample "$kind-storks" --times 2018-09-01 -n 2
done

wheel/bin/python - <<'PYTHON'
import flowio
import numpy as np

random, lines = np.random.default_rng(0), ["file,hour,dose"]
for hour, dose in [(0, 0), (2, 1), (4, 1), (2, 10), (4, 10)]:
    events = np.exp(5 + hour * np.log1p(dose) / 4 + random.normal(size=(500, 2)) / 2)
    with open(f"{hour} {dose}.fcs", "wb") as file:
        flowio.create_fcs(file, events.ravel().tolist(), ["FL1-A", "FL2-A"], ["CD25", "CD69"])
    lines.append(f"{hour} {dose}.fcs,{hour},{dose}")
with open("sheet.csv", "w") as file:
    file.write("\n".join(lines))
PYTHON
wheel/bin/pyro-isb fit sheet.csv --files file --time hour --condition dose --transform asinh:150 --out tubes --quiet
test -s tubes/dose_response.png -a -s tubes/arms/2_10/paths.png
