#!/usr/bin/env bash
# Cross-compile the kernels for aarch64 and test them under emulation. `make test-aarch64` runs it
# in a copy of the sources, beside which it keeps what it downloads. Arguments go to pytest.
set -euo pipefail

for tool in aarch64-linux-gnu-gcc qemu-aarch64 apt-get; do
    command -v $tool >/dev/null || {
        echo "$tool is missing. On Debian: apt-get install gcc-aarch64-linux-gnu qemu-user" >&2
        exit 1
    }
done
work=$(dirname "$PWD")
root=$work/root

if [ ! -e "$work/fetched" ]; then
    echo "== Unpacking Debian's Python for aarch64, without touching this machine's packages"
    mkdir -p "$work"/apt/{lists,archives}/partial "$root" && touch "$work/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o "Dir::State=$work/apt" -o "Dir::State::status=$work/apt/status" -o "Dir::Cache=$work/apt")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libpython3-dev libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
fi
python=$(basename "$(readlink "$root/usr/bin/python3")")
version=${python#python}

if [ ! -e "$work/fetched" ]; then
    "$PYTHON" -m pip install -q --no-compile --upgrade --target "$work/packages" \
        --only-binary :all: --python-version "$version" \
        --platform=manylinux_2_{28,27,26,24,17}_aarch64 \
        --group test scipy clarabel cvxpy matplotlib tqdm
    touch "$work/fetched"
fi

echo "== Cross-compiling"
CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
    CFLAGS="-DNDEBUG -I$root/usr/include/$python -idirafter $root/usr/include" \
    SETUPTOOLS_EXT_SUFFIX=".cpython-${version/./}-aarch64-linux-gnu.so" \
    "$PYTHON" setup.py -q build_ext --inplace

# As `sys.executable`, it lets tests start other interpreters.
cat >"$work/python" <<END
#!/bin/sh
exec qemu-aarch64 -cpu cortex-a72 -L "$root" -0 "$work/python" "$root/usr/bin/$python" "\$@"
END
chmod +x "$work/python"

# By default the families that are Cython alone, since Numba compiles slowly under emulation.
[ $# -gt 0 ] || set -- tests/{tracking,sensing,collisions} tests/test_{consensus,sets}.py \
    tests/lmi/test_{projection,lyapunov,active_set}.py
PYTHONHOME="$root/usr" PYTHONPATH="$PWD/core:$PWD/pyapi:$work/packages" OPENBLAS_NUM_THREADS=1 \
    "$work/python" -m pytest "$@"
