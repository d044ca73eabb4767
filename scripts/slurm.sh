#!/usr/bin/env bash
# Runs the tests that need a real Slurm, and installs it if need be. Arguments go to pytest.
# Each test starts a cluster of its own. All of it stays on loopback in a new network namespace, and ends with
# a new process namespace, so a Slurm that this machine belongs to is never reached. That takes root.

source "$(dirname "$0")/common.sh"
PATH=$PATH:/usr/sbin

if [ -z "${VRPOPT_TEST_SLURM:-}" ]; then
    hash munged slurmctld slurmd slurmdbd sbatch mariadbd ip 2> /dev/null ||
        apt_install munge slurmctld slurmd slurmdbd slurm-client mariadb-server-core iproute2 ||
        fail "Slurm, MUNGE and MariaDB are needed, and could not be installed."
    [ -n "${VIRTUAL_ENV:-}" ] || install_package test
    isolate=(unshare --net --pid --fork --kill-child --mount-proc)
    [ "$(id -u)" = 0 ] || isolate=(sudo "${isolate[@]}")
    "${isolate[@]}" true || fail "this needs the right to make namespaces (in Docker: --privileged)."
    exec "${isolate[@]}" env VRPOPT_TEST_SLURM=1 "PATH=$PATH" bash scripts/slurm.sh "$@"
fi

ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, Slurm's address lookup fails.
# The tests mostly wait, so many run at once. This shell stays, to reap the processes that jobs leave behind.
python -m pytest --numprocesses=10 --maxschedchunk=1 tests/simulator/slurm "$@" || exit
