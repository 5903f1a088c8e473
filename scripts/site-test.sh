#!/bin/bash
# Install puq_hpc on a site's stack by the commands of docs/install.md, and run the tests there:
# Debian 13's DOLFINx 0.9, PETSc and Open MPI. Arguments go to pytest.
#
# On Debian 13 it uses the system's packages. Elsewhere it needs root, and makes a bare Debian 13
# tree with mmdebstrap the first time, in $PUQ_SITE_TREE or else in the user's cache.
#   --recipe   only print the commands
#   --system   also install what the tests marked `system` need, such as SLURM
set -euo pipefail

source_folder=$(cd "$(dirname "$0")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/puq_hpc

fail() {
    echo "$*" >&2
    exit 2
}

recipe() { # the page's commands after a prompt: '#' is root's, '$' the user's
    sed -n "/^## On a site's own stack/,/^## /s/^[$1] //p" "$source_folder/docs/install.md"
}

test_here() {
    local copy=$cache/site # the recipe leaves files in the folder that it runs in
    rm -rf "$copy"
    mkdir -p "$copy"
    cp -r "$source_folder"/{pyproject.toml,requirements-site.txt,README.md,LICENSE,puq_hpc} "$copy"
    cd "$copy"
    export PUQ_CACHE=$copy/compiled DEBIAN_FRONTEND=noninteractive
    if [[ $(id -u) == 0 ]]; then
        bash -exc "$(recipe '#')"
    elif ! dpkg -s python3-dolfinx-real >/dev/null 2>&1; then
        fail "Install the site's stack first, as root:"$'\n'"$(recipe '#')"
    fi
    eval "set -x; $(recipe '$'); set +x"

    # Only the tests need what follows.
    command -v mount >/dev/null || apt-get install -y -qq mount >/dev/null
    pip install --quiet --constraint "$VIRTUAL_ENV/keep.txt" hypothesis pytest-xdist qmcpy
    cd "$source_folder"
    if [[ ${1:-} == --system ]]; then
        scripts/setup.sh "$1"
        shift
    fi
    export PYTHONPYCACHEPREFIX=$copy/pyc HYPOTHESIS_STORAGE_DIRECTORY=$copy/hypothesis
    exec python -P -m pytest -p no:cacheprovider "$@"
}

make_tree() {
    command -v mmdebstrap >/dev/null || {
        apt-get update -qq &&
            DEBIAN_FRONTEND=noninteractive apt-get install -y -qq mmdebstrap debian-archive-keyring
    } >/dev/null || fail "mmdebstrap is needed: apt-get install mmdebstrap"
    [[ ! -e $tree || -z $(ls -A "$tree") ]] ||
        fail "$tree holds something else, or a half-made tree. Remove it, or set PUQ_SITE_TREE."
    mkdir -p "$(dirname "$tree")"
    mmdebstrap --variant=apt --include=ca-certificates trixie "$tree"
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

if [[ ${1:-} == --recipe ]]; then
    recipe '#$'
elif grep -qsx 'VERSION_CODENAME=trixie' /etc/os-release; then
    test_here "$@"
else
    test_in_tree "$@"
fi
