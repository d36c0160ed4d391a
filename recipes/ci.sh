#!/bin/sh
# Usage: ci.sh DIR [VM-OPTION...]
# Runs the conformance check through the guest's driver, and leaves in DIR what a CI job should keep.
results=${1:?usage: ci.sh DIR [VM-OPTION...]}
shift
# A mistyped option ends vm before it knows the folder.
rm -f -- "$results/junit.xml" "$results/result.json"
report=$(nvreach vm --timeout 300 --results "$results" --deny bad-doorbell,dma-unmapped,command-id-in-use "$@" \
    -- nvreach check /dev/nvme0 --destructive --require --format junit)
status=$?
# The check's own cases take the place of the run's, unless they leave a failure unexplained.
case $status/$report in
    0/*'</testsuite>' | 1/*'<failure '*'</testsuite>') printf '%s\n' "$report" >"$results/junit.xml" || status=1 ;;
esac
exit $status
