#!/bin/sh
# In a kernel tree: git bisect run bisect.sh COMMAND...
# A commit is good if COMMAND succeeds in the guest. One that does not build or boot is skipped.
make -j"$(nproc)" bzImage || exit 125
exec nvreach vm --kernel arch/x86/boot/bzImage --boot-timeout 240 --timeout 300 -- "$@"
