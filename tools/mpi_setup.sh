#!/usr/bin/env bash
# Usage: tools/mpi_setup.sh FOLDER
# Makes FOLDER a virtual environment with this checkout, MPICH and PETSc. PETSc takes 10 to 15 minutes to build, so
# that is done once, in a cache that all checkouts share: $HYBRIDC_MPI_DIR, by default ~/.cache/hybridc-mpi.
set -euo pipefail
target=$(realpath -m "${1:?name a folder for the environment}")
checkout=$(realpath "$(dirname "$0")/..")
cache=$(realpath -m "${HYBRIDC_MPI_DIR:-$HOME/.cache/hybridc-mpi}")
shared=$cache/venv
export PIP_DISABLE_PIP_VERSION_CHECK=1

petsc_works() {
    [[ -x $shared/bin/mpiexec ]] && "$shared/bin/python" -I -c '
import petsc4py, pymetis
from mpi4py import MPI
petsc4py.init()' 2>/dev/null
}

install_system_packages() {
    local missing=() as_root=(env DEBIAN_FRONTEND=noninteractive)
    command -v cc >/dev/null && command -v c++ >/dev/null && command -v make >/dev/null || missing+=(build-essential)
    echo 'int main(void) { return 0; }' | cc -x c - -llapack -lblas -o "$cache/probe" 2>/dev/null || missing+=(liblapack-dev)
    rm -f "$cache/probe"
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "PETSc needs what Debian calls ${missing[*]}. Install that, and run this again." >&2
        exit 1
    fi
    ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq "${missing[@]}"
}

# Always from an empty environment. The wheels that an interrupted run finished are still in its pip cache.
build_petsc() (
    echo "Setting up MPICH and PETSc in $shared. The first time, this takes 10 to 15 minutes."
    "${PYTHON:-python3}" -m venv --clear "$shared"
    export PATH=$shared/bin:$PATH PIP_CACHE_DIR=$cache/pip PETSC_CONFIGURE_OPTIONS=--with-fc=0
    unset PETSC_DIR PETSC_ARCH MAKEFLAGS MAKELEVEL
    pip install --quiet mpich mpi4py patchelf cython numpy setuptools wheel pymetis
    pip install --quiet --no-build-isolation petsc
    pip install --quiet --no-build-isolation petsc4py
)

site_packages() { "$1/bin/python" -I -c 'import sysconfig; print(sysconfig.get_path("platlib"))'; }

mkdir -p "$cache"
exec 9>"$cache/lock"
flock 9
petsc_works || install_system_packages
petsc_works || build_petsc
if ! petsc_works; then
    rm -rf "$cache/pip"
    echo "The PETSc in $shared does not start. The next run will build it anew." >&2
    exit 1
fi

# The checkout gets an environment of its own on top of the shared one, so that it is always the one under test.
stamp="$checkout $(stat -c "%n %Y" "$shared/pyvenv.cfg") $(cat "$checkout/pyproject.toml" "$0" | cksum)"
if [[ $(cat "$target/installed" 2>/dev/null) != "$stamp" ]]; then
    if [[ -n $(ls -A "$target" 2>/dev/null) && ! -f $target/pyvenv.cfg ]]; then
        echo "$target holds other files. Name a new folder." >&2
        exit 1
    fi
    rm -f "$target/installed"
    "$shared/bin/python" -m venv "$target"
    site_packages "$shared" >"$(site_packages "$target")/shared-petsc.pth"
    cat >"$target/bin/mpiexec" <<EOF
#!/usr/bin/env bash
# Ranks start on this machine, and talk through shared memory and loopback only.
export MPI4PY_LIBMPI=$(printf %q "$shared/lib") MPIR_CVAR_CH4_NETMOD=ucx UCX_TLS=self,sm
exec $(printf %q "$shared/bin/mpiexec") -launcher fork -hosts 127.0.0.1 -localhost 127.0.0.1 "\$@"
EOF
    chmod +x "$target/bin/mpiexec"
    "$target/bin/python" -m pip install --quiet --editable "$checkout" pytest vtk
    echo "$stamp" >"$target/installed"
fi
