# shellcheck shell=bash
# Sourced after checks.sh, inside private namespaces: hosts on a bridge that leads nowhere else.

subnet=10.77.0

# start_hosts FOLDER NAME...: each gets a network, a host name and shared memory of its own, and shares the disks.
# This machine becomes the host `login`, and FOLDER/agent stands in for ssh.
start_hosts() {
    local folder=$1 name number=1 holder
    shift
    mkdir "$folder/home" "$folder/hosts" "$folder/cgroup"
    hostname login
    ip link set lo up
    ip link add name switch type bridge
    ip address add "$subnet.1/24" dev switch
    ip link set switch up
    # No name is ever asked of a name server.
    printf '127.0.0.1 localhost\n%s.1 login\n' "$subnet" >"$folder/addresses"
    printf '%s: files\n' hosts passwd group >"$folder/nsswitch.conf"
    mount --bind "$folder/addresses" /etc/hosts
    [[ ! -e /etc/nsswitch.conf ]] || mount --bind "$folder/nsswitch.conf" /etc/nsswitch.conf
    mount -t tmpfs none /dev/shm

    for name in "$@"; do
        number=$((number + 1))
        echo "$subnet.$number $name" >>"$folder/addresses"
        unshare --net --uts --ipc --mount sleep infinity &
        holder=$!
        echo "$holder" >"$folder/hosts/$name"
        eventually 10 grep -qx sleep "/proc/$holder/comm" || fail "cannot make the namespaces of $name"
        ip link add name "to-$name" master switch up type veth peer name eth0 netns "$holder"
        nsenter --target "$holder" --net --uts --ipc --mount sh -ec "
            hostname $name
            mount -t tmpfs none /dev/shm
            [ ! -d /sys/fs/cgroup ] || mount --rbind /sys/fs/cgroup $folder/cgroup
            mount -t sysfs none /sys
            [ ! -d /sys/fs/cgroup ] || mount --rbind $folder/cgroup /sys/fs/cgroup
            ip link set lo up
            ip address add $subnet.$number/24 dev eth0
            ip link set eth0 up"
    done

    cat >"$folder/agent" <<'AGENT'
#!/bin/bash
# agent [OPTION...] HOST COMMAND...: as ssh would run it, in a shell at home with a login's few variables.
folder=${0%/*}
while [[ $1 == -* ]]; do shift; done
exec nsenter --target "$(<"$folder/hosts/$1")" --net --uts --ipc --mount \
    env -i --chdir="$folder/home" HOME="$folder/home" USER=root PATH=/usr/bin:/bin setsid --wait bash -c "${*:2}"
AGENT
    chmod +x "$folder/agent"
}

# bytes_from HOST: all that it has sent.
bytes_from() { awk -F '[: ]+' -v link="to-$1" '{ sub(/^ +/, "") } $1 == link { print $2 }' /proc/net/dev; }
