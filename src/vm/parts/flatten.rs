//! Makes of an x86-64 bzImage one that has nothing to unpack, which saves an emulated guest a sixth of its boot.
//!
//! The vmlinux inside would boot as quickly, but QEMU loads such a file afresh when the guest wakes from a suspend.

use object::LittleEndian;
use object::elf::{FileHeader64, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};

const MIB: usize = 1 << 20;

/// In the unpacker's place, what the 64-bit boot protocol asks for: long mode, with memory mapped one to one.
#[rustfmt::skip]
const ENTER_LONG_MODE: &[&[u8]] = &[
    &[0xc7, 0x05, 0x00, 0x10, 0x10, 0x00, 0x03, 0x20, 0x10, 0x00], // mov [101000h], 102003h: the two upper page tables
    &[0xc7, 0x05, 0x00, 0x20, 0x10, 0x00, 0x03, 0x30, 0x10, 0x00], // mov [102000h], 103003h
    &[0xbf, 0x00, 0x30, 0x10, 0x00],                   // mov edi, 103000h: the first GiB, in pages of 2 MiB
    &[0xb8, 0x83, 0x00, 0x00, 0x00],                   // mov eax, 83h
    &[0x89, 0x07, 0x83, 0xc7, 0x08],                   // mov [edi], eax; add edi, 8
    &[0x05, 0x00, 0x00, 0x20, 0x00],                   // add eax, 200000h
    &[0x3d, 0x00, 0x00, 0x00, 0x40, 0x72, 0xef],       // cmp eax, 40000000h; jb to the store
    &[0xb8, 0x20, 0x00, 0x00, 0x00, 0x0f, 0x22, 0xe0], // cr4 = PAE
    &[0xb8, 0x00, 0x10, 0x10, 0x00, 0x0f, 0x22, 0xd8], // cr3 = 101000h
    &[0xb9, 0x80, 0x00, 0x00, 0xc0, 0x0f, 0x32],       // read EFER
    &[0x80, 0xcc, 0x01, 0x0f, 0x30],                   // write it with LME
    &[0x0f, 0x01, 0x15, 0x00, 0x01, 0x10, 0x00],       // lgdt [100100h]
    &[0xb8, 0x33, 0x00, 0x05, 0x80, 0x0f, 0x22, 0xc0], // cr0 = paging, and the kernel's usual bits
    &[0xea],                                           // jmp far, with esi still at the boot parameters
];

/// The table's own size and address stand in its unused start. Then 10h is 64-bit code, and 18h is data.
const DESCRIPTORS: [u64; 4] = [0x0010_0100_001f, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff];

/// None for a kernel that is not packed with zstd.
pub fn flatten(image: &[u8]) -> Option<Vec<u8>> {
    // The header gives the size of the real-mode part, and the place of the packed vmlinux, whose size follows it.
    let number = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let setup = (usize::from(*image.get(0x1f1)?) + 1) * 512;
    let packed = image.get(setup + number(0x248)?..)?.get(..number(0x24c)?.checked_sub(4)?)?;
    let elf = &zstd::decode_all(packed).ok()?[..];
    let header = FileHeader64::<LittleEndian>::parse(elf).ok()?;

    // The real-mode part stays. The rest of the file is loaded at 1 MiB, so each segment goes where it is to run.
    let mut flat = image[..setup].to_vec();
    let mut put = |offset: usize, bytes: &[u8]| {
        flat.resize(flat.len().max(setup + offset + bytes.len()), 0);
        flat[setup + offset..][..bytes.len()].copy_from_slice(bytes);
    };
    let segments = header.program_headers(LittleEndian, elf).ok()?;
    for segment in segments.iter().filter(|segment| segment.p_type(LittleEndian) == PT_LOAD) {
        put((segment.p_paddr(LittleEndian) as usize).checked_sub(MIB)?, segment.data(LittleEndian, elf).ok()?);
    }
    let entry = (header.e_entry(LittleEndian) as u32).to_le_bytes();
    put(0, &[&ENTER_LONG_MODE.concat()[..], &entry, &[0x10, 0x00]].concat());
    put(0x100, DESCRIPTORS.map(u64::to_le_bytes).as_flattened());
    // The end is memory that the kernel clears for itself, and QEMU takes time over each MiB.
    flat.truncate(flat.iter().rposition(|byte| *byte != 0)? + MIB);
    Some(flat)
}
