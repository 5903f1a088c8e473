#!/bin/bash
# Run the test suite on a site's stack: Debian 13's DOLFINx 0.9, PETSc and Open MPI, with puq_hpc
# installed by `pip install --no-deps`. Arguments go to pytest.
#
# On Debian 13 it uses the system's packages. Elsewhere it needs root, and makes a Debian 13 tree
# with mmdebstrap the first time (about 3 GB), in $PUQ_SITE_TREE or else in the user's cache.
set -euo pipefail

packages=(
    python3-dolfinx-real openmpi-bin gcc libc6-dev python3-dev python3-venv python3-pip
    python3-setuptools python3-h5py python3-matplotlib python3-meshio python3-mpmath python3-rich
    python3-scipy python3-threadpoolctl python3-hypothesis python3-pytest python3-pytest-xdist
    ca-certificates git make mount procps iproute2 munge slurm-wlm
)
source_folder=$(cd "$(dirname "$0")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/puq_hpc

fail() {
    echo "$*" >&2
    exit 2
}

install() {
    [[ $(id -u) == 0 ]] && apt-get update -qq &&
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

test_here() {
    local venv=$cache/site-venv copy
    dpkg -s python3-dolfinx-real >/dev/null 2>&1 || install "${packages[@]}" ||
        fail "Install the site stack first: apt-get install ${packages[*]}"
    if [[ ! -e $venv/ready ]]; then
        /usr/bin/python3 -m venv --system-site-packages "$venv"
        # Debian has neither pyFFTW nor QMCPy. Its own NumPy, SciPy and mpi4py must stay.
        "$venv/bin/python" - >"$venv/keep.txt" <<'PYTHON'
from importlib.metadata import version
for name in ("numpy", "scipy", "mpi4py"):
    print(f"{name}=={version(name)}")
PYTHON
        "$venv/bin/pip" install --quiet --constraint "$venv/keep.txt" pyfftw qmcpy build
        "$venv/bin/pip" install --quiet --no-deps --ignore-installed pytest  # the venv's own command
        touch "$venv/ready"
    fi
    copy=$(mktemp -d)  # building in the checkout would leave files there
    cp -r "$source_folder"/{pyproject.toml,README.md,LICENSE,puq_hpc} "$copy"
    "$venv/bin/pip" install --quiet --no-deps --no-build-isolation --force-reinstall "$copy"
    rm -r "$copy"
    cd "$source_folder"
    export PATH=$venv/bin:$PATH PUQ_CACHE=$cache/site-cache PYTHONPYCACHEPREFIX=$cache/site-pyc
    export HYPOTHESIS_STORAGE_DIRECTORY=$cache/site-hypothesis
    exec pytest -p no:cacheprovider "$@"
}

make_tree() {
    command -v mmdebstrap >/dev/null || install mmdebstrap debian-archive-keyring ||
        fail "mmdebstrap is needed: apt-get install mmdebstrap"
    [[ ! -e $tree || -z $(ls -A "$tree") ]] ||
        fail "$tree holds something else, or a half-made tree. Remove it, or set PUQ_SITE_TREE."
    mkdir -p "$(dirname "$tree")"
    mmdebstrap --variant=apt --include="${packages[*]}" trixie "$tree"
    touch "$tree/.puq-site-tree"
}

test_in_tree() {
    [[ $(id -u) == 0 ]] || fail "Entering a Debian 13 tree needs root. Run this with sudo."
    tree=$(realpath -m "${PUQ_SITE_TREE:-$cache/debian13}")
    [[ -e $tree/.puq-site-tree ]] || make_tree
    mkdir -p "$tree/src"
    # The tree reaches the network as this machine does.
    for file in /etc/{hosts,resolv.conf,ssl/certs/ca-certificates.crt}; do
        [[ ! -e $file ]] || cp --remove-destination --dereference "$file" "$tree$file"
    done
    local kept=(HOME=/root PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 "TERM=${TERM:-dumb}") name
    for name in {http,https,no}_proxy {HTTP,HTTPS,NO}_PROXY PIP_INDEX_URL PIP_CERT; do
        [[ -z ${!name:-} ]] || kept+=("$name=${!name}")
    done
    # The mounts are private to this process, and end with it.
    exec unshare --mount --propagation private bash -ec '
        tree=$1 source=$2
        shift 2
        mount --bind "$tree" "$tree"
        for folder in dev proc sys; do mount --rbind "/$folder" "$tree/$folder"; done
        mount --bind "$source" "$tree/src"
        exec chroot "$tree" env -i "$@"
    ' - "$tree" "$source_folder" "${kept[@]}" bash /src/scripts/site-test.sh "$@"
}

if grep -qsx 'VERSION_CODENAME=trixie' /etc/os-release; then
    test_here "$@"
else
    test_in_tree "$@"
fi
