# shellcheck shell=bash
# Sourced after environment.sh: installing the distribution's packages, with the user's consent.

privileged=()

has_packages() {
    local package
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] || return 1
    done
}

# Succeeds if we are root, or may use sudo to install the packages named.
may_install() {
    command -v apt-get >/dev/null || return 1
    ((EUID != 0)) || return 0
    command -v sudo >/dev/null || return 1
    local answer=${PARPORO_SUDO:-}
    if [[ -z $answer && -t 0 ]]; then
        read -r -p "parporo: run 'sudo apt-get install $*'? [y/N] " answer
    elif [[ -z $answer ]]; then
        fail "there is no terminal on which to ask before running 'sudo apt-get install $*'." \
            "Run that yourself, or set PARPORO_SUDO=yes to allow it, or PARPORO_SUDO=no to do without."
    fi
    [[ $answer == [yY]* ]] && privileged=(sudo)
}

apt_get() {
    "${privileged[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=600 "$@" </dev/null
}

update_package_lists() {
    # One unreachable third-party source fails the update, yet leaves the others usable.
    apt_get update || say "apt-get update failed in part; going on with the lists there are"
}

install_packages() {
    # apt refuses to work until an interrupted installation has been completed.
    if compgen -G '/var/lib/dpkg/updates/*' >/dev/null; then
        "${privileged[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure -a </dev/null || true
    fi
    apt_get install -y --no-install-recommends "$@"
}
