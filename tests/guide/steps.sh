# What a page's hidden steps can call. run.py starts each page's script with this file.
set -eE
trap 'echo "$guide_place: this failed: $BASH_COMMAND" >&2' ERR
guide_servers=()

# wait_until COMMAND...: tries for about a minute.
wait_until() {
    local try
    for ((try = 0; try < 600; try++)); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "$guide_place: waited in vain for: $*" >&2
    return 1
}

# accepts [HOST:]PORT
accepts() {
    local address=$1
    [[ $address == *:* ]] || address=127.0.0.1:$address
    (: <>"/dev/tcp/${address%:*}/${address##*:}")
}

# start_server COMMANDS [[HOST:]PORT]: runs them as in another terminal, until the port or else the store answers.
start_server() {
    setsid bash -ec "$1" &
    guide_servers+=($!)
    if [[ -n ${2-} ]]; then wait_until accepts "$2"; else wait_until curl -sf http://127.0.0.1:9001/health/ready; fi
}

has_ended() {
    ! ps -o stat= --sid "$1" | grep -qv Z
}

# Ends the latest server that still runs.
stop_server() {
    local server=${guide_servers[-1]}
    unset 'guide_servers[-1]'
    kill -- "-$server"
    wait_until has_ended "$server"
}

# The store that first-store.md leaves its reader with, and a master key.
start_store() {
    export TOMOS_ACCESS_KEY=guide-root TOMOS_SECRET_KEY=guide-root-secret-key
    export AWS_ACCESS_KEY_ID=$TOMOS_ACCESS_KEY AWS_SECRET_ACCESS_KEY=$TOMOS_SECRET_KEY
    export AWS_ENDPOINT_URL=http://127.0.0.1:9000 AWS_DEFAULT_REGION=us-east-1
    TOMOS_MASTER_KEY=$(openssl rand -base64 32)
    export TOMOS_MASTER_KEY
    start_server 'tomos serve ./store'
}
