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
        HYBRIDC_CFLAGS="-O1 -g $strict -fsanitize=address,undefined -fno-sanitize-recover=all -DHC_GUARD_BUFFERS" \
        "$python" tools/exercise_kernels.py "$@"
}

without_warnings() {
    CC=gcc HYBRIDC_CFLAGS=$strict "$python" tools/exercise_kernels.py
    CC=clang HYBRIDC_CFLAGS=$strict "$python" tools/exercise_kernels.py
    if [ "$(uname -m)" = x86_64 ]; then # two lanes, as on ARM
        CC=gcc HYBRIDC_CFLAGS="$strict -mno-avx" "$python" tools/exercise_kernels.py poisson_hho poisson_dg
    fi
}

without_warnings &
trap 'kill $! 2>/dev/null || true; rm -rf "$HYBRIDC_CACHE_DIR"' EXIT
sanitized
sanitized --k 3 poisson_hho poisson_hdg
wait $!
