# shellcheck shell=bash
# Finds or installs the programs that the tests and the linters need. A program on PATH is preferred.

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}
TOOLS=${QUPTIME_TEST_TOOLS:-$CACHE/quptime/tools}
export PATH=$PATH:$TOOLS/bin:${LOCAL_K8S_TOOLS:-$CACHE/local-k8s/tools}/bin:/usr/sbin:/sbin
export NODE_PATH=$TOOLS/npm/node_modules${NODE_PATH:+:$NODE_PATH}
export PYTHONPATH=$TOOLS/python${PYTHONPATH:+:$PYTHONPATH}

have() {
  local dir
  # Debian does not put PostgreSQL's server programs on PATH.
  for dir in /usr/lib/postgresql/*/bin; do [[ :$PATH: == *":$dir:"* ]] || PATH=$PATH:$dir; done
  command -v "$1" >/dev/null
}

conda_install() { # PACKAGE...
  local verb=create
  have micromamba || return 1
  [[ ! -d $TOOLS/conda-meta ]] || verb=install
  micromamba "$verb" -qy -p "$TOOLS" --override-channels -c conda-forge "$@" >&2
}

from_conda() { # PROGRAM...: each program's package has the same name
  local program missing=()
  for program; do have "$program" || missing+=("$program"); done
  ((${#missing[@]} == 0)) || conda_install "${missing[@]}"
}

from_npm() { # PACKAGE VERSION
  [[ -d $TOOLS/npm/node_modules/$1 ]] ||
    { from_apt npm npm && npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$TOOLS/npm" "$1@$2" >&2; }
}

# MySQL gets a directory of its own, because MariaDB also installs a program named mysqld.
export QUPTIME_TEST_MYSQL=${QUPTIME_TEST_MYSQL:-$CACHE/quptime/mysql}
install_mysql() {
  [[ -x $QUPTIME_TEST_MYSQL/bin/mysqld ]] ||
    { have micromamba && micromamba create -qy -p "$QUPTIME_TEST_MYSQL" --override-channels -c conda-forge mysql-server >&2; }
}

# So does schemathesis, whose many dependencies conflict with those of other packages.
export QUPTIME_TEST_SCHEMATHESIS=${QUPTIME_TEST_SCHEMATHESIS:-$CACHE/quptime/schemathesis}
install_schemathesis() {
  [[ -d $QUPTIME_TEST_SCHEMATHESIS/schemathesis ]] ||
    python3 -m pip install -q --no-warn-conflicts --target "$QUPTIME_TEST_SCHEMATHESIS" 'schemathesis==4.*' >&2
}

# And so does Synapse.
export QUPTIME_TEST_SYNAPSE=${QUPTIME_TEST_SYNAPSE:-$CACHE/quptime/synapse}
install_synapse() {
  [[ -d $QUPTIME_TEST_SYNAPSE/synapse ]] ||
    python3 -m pip install -q --no-warn-conflicts --target "$QUPTIME_TEST_SYNAPSE" 'matrix-synapse==1.*' >&2
}

# The tests of old TLS servers need an OpenSSL with every key exchange, which some systems' builds lack.
export QUPTIME_TEST_OPENSSL=${QUPTIME_TEST_OPENSSL:-$TOOLS/bin/openssl}
install_openssl() { [[ -x $QUPTIME_TEST_OPENSSL ]] || conda_install openssl; }

from_apt() { # PROGRAM PACKAGE
  local apt=(apt-get -qq -o DPkg::Lock::Timeout=300)
  have "$1" && return 0
  ((EUID == 0)) && have apt-get && "${apt[@]}" update >&2 &&
    DEBIAN_FRONTEND=noninteractive "${apt[@]}" install -y --no-install-recommends "$2" >&2 && have "$1"
}

from_pypi() { # MODULE PACKAGE
  python3 -c "import $1" 2>/dev/null || python3 -m pip install -q --target "$TOOLS/python" "$2" >&2
}
