#!/usr/bin/env bash
# Run the kernels of every example under AddressSanitizer and UBSan, and build them without warnings.
# Needs Linux, gcc and clang.   Usage: tools/sanitize.sh [PYTHON]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:-.venv/bin/python}
HYBRIDC_CACHE_DIR=$(mktemp -d)
export HYBRIDC_CACHE_DIR
trap 'rm -rf "$HYBRIDC_CACHE_DIR"' EXIT
strict="-Wall -Wextra -Werror"

sanitized() {
    # The C++ library must be there when the sanitizer starts, or extension modules that throw will abort.
    LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 CC=gcc \
        HYBRIDC_CFLAGS="-O1 -g1 $strict -fsanitize=address,undefined -fno-sanitize-recover=all -DHC_GUARD_BUFFERS" \
        "$python" "$@"
}

# Each example runs once under the sanitizers, in 3D if it can. The other dimension goes to clang, unoptimised.
sanitized tools/exercise_kernels.py --dims 3 2 --first-dim
sanitized tools/exercise_kernels.py --dims 2 --k 3 poisson_hho poisson_dg
sanitized -m pytest --quiet -p no:cacheprovider tests/solvers/test_{frontal,multigrid,incompressible}.py -k "not matter"
CC=clang HYBRIDC_CFLAGS="-O0 $strict" "$python" tools/exercise_kernels.py --dims 2 3 --first-dim
