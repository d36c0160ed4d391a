#!/bin/bash
# Usage: virtme-ng.sh [VNG-OPTION...] [-- COMMAND...]
# Runs virtme-ng's vng with the device attached, and exits with its status. TOPOLOGY may name a file of your own.
# vng needs virtiofsd, for which it shares the guest's RAM, and a QEMU of version 10.1 or later.
set -eu
sockets=$(mktemp -d)
exec 3< <(exec nvreach serve ${TOPOLOGY:+"$TOPOLOGY"} --run-dir "$sockets/run" --print virtme-ng)
server=$!
trap 'kill $server 2>/dev/null && wait $server; rm -rf "$sockets"' EXIT
# The line comes once the sockets listen. It is quoted for a shell.
read -r device <&3 || exit 125
eval "set -- $device \"\$@\""
# strict=on keeps SeaBIOS from probing every NSID of a device that it will not boot from.
vng --disable-microvm --qemu-opts='-boot strict=on' "$@" 3<&-
