#!/bin/sh
# In a kernel tree: git bisect run bisect.sh COMMAND...
# A commit is good if COMMAND succeeds in the guest. One that does not build, or whose guest does not come up, is
# skipped. One whose kernel crashes or reports a bug is bad, also while it boots.
make -j"$(nproc)" bzImage || exit 125
exec nvreach vm --kernel arch/x86/boot/bzImage --boot-timeout 240 --timeout 300 -- "$@"
