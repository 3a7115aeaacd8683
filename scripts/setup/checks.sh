# shellcheck shell=bash
# Sourced after environment.sh and system.sh by the scripts whose checks are functions named check_NAME.
# shellcheck disable=SC2154 # environment.sh sets $python

# choose_checks 'DEFAULT...' NAME...: sets the array $checks.
choose_checks() {
    local name
    checks=("${@:2}")
    (($# > 1)) || read -ra checks <<<"$1"
    for name in "${checks[@]}"; do
        declare -F "check_$name" >/dev/null || fail "there is no check named $name"
    done
}

require_packages() {
    has_packages "$@" && return
    may_install "$@" || fail "this needs Debian's $*"
    say "installing $*"
    update_package_lists
    install_packages "$@"
}

# run_checks FOLDER COMMAND...: each in a folder of its own. The command tidies up after one that fails.
run_checks() {
    local name failures=0
    for name in "${checks[@]}"; do
        mkdir -p "$1/$name"
        cd "$1/$name" || return
        if "check_$name"; then
            echo "passed  $name"
        else
            echo "FAILED  $name"
            tail -n 15 ./*.log || true
            "${@:2}"
            failures=$((failures + 1))
        fi
    done
    echo "$((${#checks[@]} - failures)) passed, $failures failed"
    ((failures == 0))
}

# eventually SECONDS COMMAND...
eventually() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}

# summary FOLDER KEY
summary() { "$python" -c 'import json, sys; print(json.load(open(sys.argv[1]))[sys.argv[2]])' "$1/summary.json" "$2"; }
