#!/usr/bin/env bash
# Installs the last commit as users do, in new environments outside the checkout, and runs the
# README's first example on the fused path in each. It needs about 14 GB of temporary space.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python=$checkout/.venv/bin/python

git clone --quiet "$checkout" source
awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' source/README.md > first.py
cat >> first.py <<'PYTHON'
import torch_sps
assert "site-packages" in torch_sps.__file__, torch_sps.__file__
assert opt.uses_kernels
print("fused on torch", torch.__version__)
PYTHON

check() {  # check TORCH_VERSION WHAT_TO_INSTALL [PIP_FLAG]
  echo "== $2 on torch $1"
  [ -d "$1" ] || { "$python" -m venv "$1" && "$1/bin/pip" install --quiet "torch==$1"; }
  "$1/bin/pip" install --quiet "${@:2}"
  "$1/bin/python" -W error::RuntimeWarning first.py
  "$1/bin/pip" uninstall --quiet --yes torch-sps
}

"$python" -m build --no-isolation --outdir dist source > build.log  # the wheel comes from the sdist
wheel=$(ls dist/*-abi3-*.whl)
oldest=$(sed -n 's/^dependencies = \["torch>=\([0-9.]*\)".*/\1.0/p' source/pyproject.toml)
newest=$(sed -n 's/^torch==//p' source/constraints.txt)
check "$oldest" "$wheel"
"$oldest/bin/pip" install --quiet "setuptools>=77"
check "$oldest" ./source --no-build-isolation  # compiled against the oldest headers
check "$newest" "$wheel"
check "$newest" "git+file://$checkout"
