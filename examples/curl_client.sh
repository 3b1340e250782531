#!/bin/sh
# A whole simulator in curl. Its model: half of the rain that falls in a minute runs off in the next.
#
#     sh examples/curl_client.sh http://127.0.0.1:8000
#
# It predicts ten minutes, and again after each rollback. It ends when nothing has happened for $PATIENCE seconds.
set -eu
world="${1:?give the URL of the server}/v1/worlds/default"

post() { curl -sS "$world/$1" -H 'Content-Type: application/json' -d "$2"; }
field() { sed -n "s/.*\"$1\":\([^,}]*\).*/\1/p"; }

epoch=$(post processes '{"name": "runoff"}' | field epoch)
time=0
while :; do
  me="\"process\": \"runoff\", \"epoch\": $epoch"
  while [ "$time" -lt 600 ]; do
    # A call under a stale epoch is refused and changes nothing, so the notice below is the only check needed.
    rain=$(post reads "{$me, \"variable\": \"rain\", \"time\": $time}" | field value)
    runoff=$(awk -v rain="$rain" 'BEGIN { print rain / 2 }')
    time=$((time + 60))
    post writes "{$me, \"variable\": \"runoff\", \"value\": $runoff, \"start\": $time, \"end\": $((time + 60))}" >/dev/null
  done
  echo "predicted to $time in epoch $epoch"

  notice=$(curl -sS "$world/notices?process=runoff&epoch=$epoch&timeout=${PATIENCE:-30}")
  epoch=$(echo "$notice" | field epoch)
  [ -n "$epoch" ] || break
  # The estimates from that time on are gone, and the first of them came from the minute before.
  time=$(echo "$notice" | field time | awk '{ print ($1 < 60 ? 0 : (int($1 / 60) - 1) * 60) }')
  echo "rolled back to $time"
done
curl -sS -X DELETE "$world/processes?process=runoff" >/dev/null
