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
    # Optimised, the instrumented C would take ten times as long to build.
    # The C++ library must be there when the sanitizer starts, or extension modules that throw will abort.
    LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
        CC="env -u LD_PRELOAD gcc" \
        HYBRIDC_CFLAGS="-O0 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -DHC_GUARD_BUFFERS" \
        "$python" "$@"
}

# 3D costs three times as much, so it gets the forms that between them use every kind of entity and measure.
in_space=(poisson_hho poisson_dg poisson_vem fractured_darcy_hho magnetostatics_ddr --dims 3)
# These two also fill the cache of generated C, which is slow to make under the sanitizers.
CC=clang HYBRIDC_CFLAGS="-O0 $strict" "$python" tools/exercise_kernels.py --dims 2 3 --first-dim
CC=clang HYBRIDC_CFLAGS="-O0 $strict" "$python" tools/exercise_kernels.py "${in_space[@]}"
sanitized tools/exercise_kernels.py --dims 2 3 --first-dim
sanitized tools/exercise_kernels.py "${in_space[@]}"
sanitized tools/exercise_kernels.py poisson_hho --dims 2 --k 3
sanitized -m pytest --quiet -p no:cacheprovider tests/solvers/test_{frontal,multigrid,incompressible}.py -k "not matter"
