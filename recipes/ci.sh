#!/bin/sh
# Usage: ci.sh DIR [VM-OPTION...]
# Runs the conformance check through the guest's driver, and leaves in DIR what a CI job should keep.
results=$1
shift
mkdir -p "$results"
exec nvreach vm "$@" --timeout 300 --trace "$results/trace.jsonl" --console "$results/console.txt" \
    --deny bad-doorbell,dma-unmapped,command-id-in-use \
    -- nvreach check /dev/nvme0 --destructive --require --format junit >"$results/junit.xml"
