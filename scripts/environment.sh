# Sourced by the entry points: makes .venv ready, and does nothing when it already is.
# Usage: prepare_environment [EXTRA,...]

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

prepare_environment() {
    local extra=${1:-} python=${PYTHON:-python3} wanted stamp
    stamp=$venv/.installed-${extra:-base}
    wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
    if [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$wanted $root" ]; then
        return
    fi
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "plfeedback needs Python 3.11 or later, and '$python' is not that. Name one: PYTHON=python3.12 $0" >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    echo "Installing into $venv. This happens once, and takes a few minutes." >&2
    local install=("$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile)
    # A torch that is already there stays, whatever its version.
    if ! "$venv/bin/pip" show --quiet torch 2>/dev/null; then
        "${install[@]}" --constraint "$root/constraints.txt" torch >&2
    fi
    "${install[@]}" --editable "$root${extra:+[$extra]}" >&2
    # pip would compile on one core, and the libraries' own tests too. Packages ship a few files
    # for other versions of Python, and those fail.
    "$venv/bin/python" -m compileall -qq -j 0 -x 'site-packages/.*/(tests|testing/_internal)/' "$venv/lib" >/dev/null 2>&1 || true
    echo "$wanted $root" > "$stamp"
}
