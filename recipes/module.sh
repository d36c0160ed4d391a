#!/bin/sh
# Usage, in the folder of a driver's source: module.sh TREE [VM-OPTION...] [-- COMMAND...]
# Builds the driver against a built kernel TREE, and boots that kernel with the driver's modules in place of its own.
set -eu
tree=$(realpath -- "${1:?usage: module.sh TREE [VM-OPTION...] [-- COMMAND...]}")
shift
# The driver's own include/ comes before the tree's, so it can bring a changed linux/nvme.h.
headers=
[ ! -d include ] || headers=$PWD/include
make -s -j"$(nproc)" -C "$tree" M="$PWD" ${headers:+"NOSTDINC_FLAGS=-I$headers"} modules >&2 || exit 125
[ -s modules.order ] || { echo "module.sh: no module was built; does the Makefile here have an obj-m?" >&2; exit 125; }
while read -r module; do set -- --module "${module%.*}.ko" "$@"; done <modules.order
exec nvreach vm --kernel "$tree" "$@"
