#!/usr/bin/env bash
# Runs a script on 64-bit ARM, emulated by qemu, with this checkout and a cross compiler.
# Needs Debian, qemu-user and gcc-aarch64-linux-gnu.   Usage: tools/on_arm.sh PYTHON SCRIPT [ARGUMENT]...
# ARM's Python and the dependencies are unpacked in build/arm. The system's own packages are not touched.
set -euo pipefail
python=$1
shift
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=$checkout/build/arm
if [[ $(uname -m) == aarch64 ]]; then exec "$python" "$@"; fi

if [[ ! -f $root/installed || $checkout/pyproject.toml -nt $root/installed ]]; then
    rm -rf "$root"
    mkdir -p "$root"/apt/{lists,archives}/partial "$root/site"
    touch "$root/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State="$root/apt"
        -o Dir::State::status="$root/apt/status" -o Dir::Cache="$root/apt" -o Dir::Cache::archives="$root/apt/archives")
    "${apt[@]}" update
    "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
    for package in "$root"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
    [[ -e $root/lib ]] || ln -s usr/lib "$root/lib"
    # The core dependencies alone, and as wheels: this also shows that hybridc installs on ARM without a compiler.
    "$python" -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        <"$checkout/pyproject.toml" >"$root/requirements.txt"
    version=$(readlink "$root/usr/bin/python3")
    "$python" -m pip install --quiet --disable-pip-version-check --target "$root/site" --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --python-version "${version#python}" \
        --requirement "$root/requirements.txt"
    ln -s "$checkout/templates" "$root/site/hybridc_templates"
    rm -rf "$root/apt"
    touch "$root/installed"
fi

CC=aarch64-linux-gnu-gcc HYBRIDC_CACHE_DIR=$root/cache PYTHONPATH=$checkout:$checkout/runtime:$root/site \
    OPENBLAS_NUM_THREADS=1 exec qemu-aarch64 -cpu neoverse-n1 -L "$root" "$root/usr/bin/python3" "$@"
