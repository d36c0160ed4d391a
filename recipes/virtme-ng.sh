#!/bin/bash
# Usage: virtme-ng.sh [VNG-OPTION...] [-- COMMAND...]
# Runs virtme-ng's vng with the device attached, and exits with its status. TOPOLOGY may name a file of your own.
# vng needs udev; virtiofsd, for which it shares the guest's RAM; and a QEMU of version 10.1 or later.
folder=$(mktemp -d) && mkfifo "$folder/option" || exit 125
# Neither program outlives this script, even if it is killed.
tied=(setpriv --pdeathsig TERM)
"${tied[@]}" nvreach serve ${TOPOLOGY:+"$TOPOLOGY"} --run-dir "$folder/run" --print virtme-ng >"$folder/option" &
trap 'kill $! 2>/dev/null; wait; rm -rf "$folder"' EXIT
# The line comes once the sockets listen. It is quoted for a shell.
read -r device <"$folder/option" || exit 125
eval "set -- $device \"\$@\""
# strict=on keeps SeaBIOS from probing every NSID of a device that it will not boot from.
"${tied[@]}" vng --disable-microvm --qemu-opts='-boot strict=on' "$@"
