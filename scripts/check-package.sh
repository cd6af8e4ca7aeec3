#!/usr/bin/env bash
# Build the wheel and the sdist. Install each, and the git repository, beside the given Python's
# Firedrake, check that it has every file of the package, and run the quick start and the valley on
# it from outside the checkout.
set -euo pipefail

python=$1
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

rm -rf "$root/dist"
"$python" -m build --outdir "$root/dist" "$root" >build.log 2>&1 || { cat build.log >&2 && exit 1; }
cp "$root"/demos/{quickstart,valley,command_line}.py .

sources=("$root"/dist/*.whl "$root"/dist/*.tar.gz)
[ ! -e "$root/.git" ] || sources+=("git+file://$root")
for source in "${sources[@]}"; do
  rm -rf site output
  "$python" -m pip install --quiet --no-deps --target site "$source"
  # The C kernels and the workers' scripts are found by their paths, so no import would miss them.
  (cd "$root" && find firedarcy -type f -not -path '*/__pycache__/*' -not -name '.*') |
    while read -r file; do
      [ -e "site/$file" ] || { echo "$source lacks $file. Is it committed?" >&2 && exit 1; }
    done
  for demo in quickstart valley; do
    PYTHONPATH=$scratch/site "$python" - --quick <<PYTHON
import runpy
from pathlib import Path

import firedarcy

assert Path(firedarcy.__file__).is_relative_to(Path.cwd()), firedarcy.__file__
runpy.run_path("$demo.py", run_name="__main__")
PYTHON
    test -s "output/$demo.png"
  done
  echo "Installed and ran: $source"
done
