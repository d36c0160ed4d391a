#!/usr/bin/env bash
# Usage: flatten-kernel.sh FOLDER
# Makes FOLDER/flat from FOLDER/vmlinuz, an x86-64 bzImage packed with zstd. It is the same kernel as a bzImage that
# has nothing to unpack, which saves an emulated guest a sixth of its boot.
#
# The vmlinux inside would boot as quickly, but QEMU loads such a file afresh when the guest wakes from a suspend.
set -euo pipefail
CDPATH='' cd -- "${1:?usage: flatten-kernel.sh FOLDER}"
exec 9<.
flock 9
[ ! -e flat ] || exit 0
trap 'rm -f part.zst part.elf part' EXIT

# number FILE OFFSET SIZE
number() { od -A n -t "u$3" -j $(($2)) -N "$3" "$1" | tr -d ' '; }
# put OFFSET [DD-OPERAND...]: writes into the new image.
put() { dd of=part bs=1M conv=notrunc iflag=skip_bytes,count_bytes oflag=seek_bytes status=none seek=$(($1)) "${@:2}"; }
bytes() { printf '%b' "$(printf '\\x%s' "$@")"; }

# The header gives the size of the real-mode part, and the place of the packed vmlinux, whose size follows it.
setup=$((($(number vmlinuz 0x1f1 1) + 1) * 512))
start=$((setup + $(number vmlinuz 0x248 4))) length=$(($(number vmlinuz 0x24c 4) - 4))
dd if=vmlinuz of=part.zst bs=1M iflag=skip_bytes,count_bytes skip=$start count=$length status=none
/usr/lib/apt/apt-helper cat-file part.zst >part.elf
[ "$(stat -c %s part.elf)" = "$(number vmlinuz "$start + $length" 4)" ]

# The real-mode part stays. The rest of the file is loaded at 1 MiB, so each segment goes where it is to run.
head -c $setup vmlinuz >part
for ((index = 0; index < $(number part.elf 56 2); index++)); do
    header=$(($(number part.elf 32 8) + 56 * index))
    [ "$(number part.elf $header 4)" = 1 ] || continue
    put "$setup + $(number part.elf "$header + 24" 8) - 0x100000" if=part.elf \
        skip="$(number part.elf "$header + 8" 8)" count="$(number part.elf "$header + 32" 8)"
done
# The end is memory that the kernel clears for itself, and QEMU takes time over each MiB.
while cmp -s -n $((2 << 20)) -i $(($(stat -c %s part) - (2 << 20))):0 part /dev/zero; do truncate -s -1M part; done

# In the unpacker's place, what the 64-bit boot protocol asks for: long mode, with memory mapped one to one.
{
    bytes c7 05 00 10 10 00 03 20 10 00 # mov [101000h], 102003h   the two upper page tables
    bytes c7 05 00 20 10 00 03 30 10 00 # mov [102000h], 103003h
    bytes bf 00 30 10 00                # mov edi, 103000h         the first GiB, in pages of 2 MiB
    bytes b8 83 00 00 00                # mov eax, 83h
    bytes 89 07 83 c7 08                # mov [edi], eax; add edi, 8
    bytes 05 00 00 20 00                # add eax, 200000h
    bytes 3d 00 00 00 40 72 ef          # cmp eax, 40000000h; jb to the store
    bytes b8 20 00 00 00 0f 22 e0       # cr4 = PAE
    bytes b8 00 10 10 00 0f 22 d8       # cr3 = 101000h
    bytes b9 80 00 00 c0 0f 32          # read EFER
    bytes 80 cc 01 0f 30                # write it with LME
    bytes 0f 01 15 00 01 10 00          # lgdt [100100h]
    bytes b8 33 00 05 80 0f 22 c0       # cr0 = paging, and the kernel's usual bits
    bytes ea                            # jmp 10h:the entry point, with esi still at the boot parameters
    dd if=part.elf bs=4 skip=6 count=1 status=none
    bytes 10 00
} | put $setup
{
    bytes 1f 00 00 01 10 00 00 00 00 00 00 00 00 00 00 00 # the descriptor table's size and address, in its unused start
    bytes ff ff 00 00 00 9b af 00                         # 10h: 64-bit code
    bytes ff ff 00 00 00 93 cf 00                         # 18h: data
} | put "$setup + 0x100"

chmod --reference=vmlinuz part
sync part
mv part flat
