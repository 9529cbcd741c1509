# Sourced by the other scripts. `prepare EXTRAS` sets $python to an environment in this checkout
# that has the package and those extras. PYTHON chooses the interpreter, 3.11 or later.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
    local base=${PYTHON:-python3} version
    version=$("$base" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    if ! "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "pm_mvhmm needs Python 3.11 or later, but $base is $version. Set PYTHON." >&2
        exit 1
    fi
    local environment="$root/.venv-$version"
    local installed="$environment/pyproject-${1:-plain}.toml"
    python="$environment/bin/python"
    if ! cmp -s "$root/pyproject.toml" "$installed"; then
        echo "Installing into $environment" >&2
        "$base" -m venv "$environment"
        "$python" -m pip install --quiet --editable "$root${1:+[$1]}"
        cp "$root/pyproject.toml" "$installed"
    fi
}
