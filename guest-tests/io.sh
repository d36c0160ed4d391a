#!/bin/sh
# Usage: io.sh COMMAND
# Checked I/O and a reset, on a machine that is unusual in some way. COMMAND confirms that it is.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

confirmation=$1
the_machine_is_as_meant() { sh -c "$confirmation"; }
io_across_a_reset() { verify 30 --size=2m && nvme reset /dev/nvme0 && verify 30 --size=2m; }
nothing_to_warn_of() { kernel_log_is_clean 'resetting controller'; }

run io_across_a_reset the_machine_is_as_meant nothing_to_warn_of
