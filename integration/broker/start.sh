# shellcheck shell=bash
# Sourced by the scripts in integration/. `start_broker` makes sure that SAST_TEST_BROKERS names a broker.

need() {
    command -v "$1" >/dev/null || { echo "missing prerequisite: $2 ($1)" >&2; exit 1; }
}

is_listening() {
    (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null
}

# Below the range that the kernel hands to outgoing connections, and away from Kafka's usual ports.
free_port() {
    local port
    while port=$((20000 + RANDOM % 10000)) && is_listening "$port"; do :; done
    echo "$port"
}

# usage: await_port PORT PROCESS LOG
await_port() {
    for _ in $(seq 600); do
        ! is_listening "$1" || return 0
        kill -0 "$2" 2>/dev/null || break
        sleep 0.2
    done
    echo "Apache Kafka did not start:" >&2
    tail -n 30 "$3" >&2
    exit 1
}

stop_broker() {
    kill -9 "$broker_pid" 2>/dev/null || true
    wait "$broker_pid" 2>/dev/null || true
    rm -rf "$broker_folder"
}

start_broker() {
    local here port
    here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
    need java "Java 17 or later"
    SAST_TEST_KAFKA_LIBS=$("$here/fetch")
    export SAST_TEST_KAFKA_LIBS
    [ -z "${SAST_TEST_BROKERS:-}" ] || return 0
    broker_folder=$(mktemp -d)
    port=$(free_port)
    "$here/node" "$broker_folder" "$port" "$(free_port)" &
    broker_pid=$!
    trap stop_broker EXIT
    trap 'exit 130' INT TERM
    await_port "$port" "$broker_pid" "$broker_folder/log"
    export SAST_TEST_BROKERS=127.0.0.1:$port
}
