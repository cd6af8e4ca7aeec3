#!/usr/bin/env bash
# Build the wheel and the sdist. Install each, and the git repository, beside the given Python's
# Firedrake, and run the quick start on that installation from outside the checkout.
set -euo pipefail

python=$1
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

rm -rf "$root/dist"
"$python" -m build --outdir "$root/dist" "$root" >build.log 2>&1 || { cat build.log >&2 && exit 1; }
cp "$root"/demos/{quickstart,command_line}.py .

sources=("$root"/dist/*.whl "$root"/dist/*.tar.gz)
[ ! -e "$root/.git" ] || sources+=("git+file://$root")
for source in "${sources[@]}"; do
  rm -rf site output
  "$python" -m pip install --quiet --no-deps --target site "$source"
  test -e site/firedarcy/py.typed
  PYTHONPATH=$scratch/site "$python" - <<'PYTHON'
import runpy
from pathlib import Path

import firedarcy

assert Path(firedarcy.__file__).is_relative_to(Path.cwd()), firedarcy.__file__
runpy.run_path("quickstart.py", run_name="__main__")
PYTHON
  test -s output/quickstart.png
  echo "Installed and ran: $source"
done
