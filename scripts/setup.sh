#!/usr/bin/env bash
# Build .venv/ from the pinned versions. PYTHON names the interpreter, if it is not found.
#   --possible   only say, by the exit status, whether this machine can have such a .venv/
#   --system     only install what `make test-system` needs, if we are root on Debian
set -euo pipefail
cd "$(dirname "$0")/.."

debian() { # install packages, or return 1 where we may not
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

suitable() {
    "$1" -c 'import sys; sys.exit(not (3, 12) <= sys.version_info < (3, 15))' 2>/dev/null
}

find_python() {
    local candidate
    for candidate in ${PYTHON:-} python3.13 python3.12 python3.14 python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1{3,2,4}*/bin/python \
        "${UV_PYTHON_INSTALL_DIR:-$HOME/.local/share/uv/python}"/cpython-3.1{3,2,4}*/bin/python3; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

if [ "${1:-}" = --system ]; then
    PATH=$PATH:/usr/sbin
    wanted=()
    for pair in slurmctld:slurm-wlm munged:munge ip:iproute2 git clang chromium; do
        command -v "${pair%:*}" >/dev/null || wanted+=("${pair#*:}") # the program, and its package
    done
    if [ ${#wanted[@]} != 0 ] && ! debian --no-install-recommends "${wanted[@]}"; then
        # As root on Debian the packages can be had, and so no test may be skipped for them.
        [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null || exit 1
        echo "Tests that need these packages will be skipped: ${wanted[*]}" >&2
    fi
    exit 0
fi

command -v python3 >/dev/null || find_python >/dev/null || debian python3 || true
if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "The DOLFINx wheel is for Linux on x86-64. Use your own DOLFINx: see docs/install.md." >&2
    exit 1
elif ! python=$(find_python); then
    echo "Python 3.12 to 3.14 was not found. Install one (uv python install 3.13), or set PYTHON." >&2
    exit 1
fi
[ "${1:-}" != --possible ] || exit 0

# DOLFINx compiles its forms at run time, against Python's headers.
complete() {
    command -v "${CC:-cc}" >/dev/null && "$python" -c '
import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}
if ! complete && ! { debian gcc libc6-dev python3-dev python3-venv && complete; }; then
    echo "A C compiler, and Python's headers and venv module, are needed. On Debian:" >&2
    echo "    sudo apt-get install gcc libc6-dev python3-dev python3-venv" >&2
    exit 1
fi

suitable .venv/bin/python || "$python" -m venv --clear .venv
install=(.venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt)
# pip fetches and unpacks one package at a time, so three share the list. A fourth checks the whole.
for share in 1 2 3; do
    grep == constraints.txt | sed -n "$share~3p" | xargs "${install[@]}" --no-deps &
done
wait
"${install[@]}" --no-build-isolation --editable '.[dev]'

# pip would byte-compile everything, on one core. Runs import little or nothing of these parts.
unused='tests|pip|mypyc?|hypothesis|pygments|qmcpy|_vendor'
unused+='|scipy/(stats|optimize|signal|integrate|interpolate|ndimage|io|cluster|odr)'
.venv/bin/python -m compileall -qq -j 0 -x "site-packages/(.*/)?($unused)/" .venv/lib || true
