//! Tells what kind of kernel a file is, so that one that cannot boot is refused with the reason.

use crate::vm::arch::Arch;
use crate::vm::scratch::Scratch;
use anyhow::{Context, Error, Result, anyhow, ensure};
use object::elf::{EM_AARCH64, EM_X86_64, FileHeader64, NoteType, PT_INTERP, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian, ReadCache};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The note that gives a `vmlinux` its entry point without a boot loader: XEN_ELFNOTE_PHYS32_ENTRY.
const PVH_ENTRY: NoteType = NoteType(18);
const NOT_LINUX: &str = "it is a program, but not Linux";

/// The error for a kernel that is for `found`, or for an architecture that has no guest.
pub fn for_another(found: Option<Arch>, guest: Arch) -> Error {
    match found {
        Some(found) => anyhow!("it is a kernel for {found}, and the guest is {guest}; add --arch {found}"),
        None => anyhow!("it is a kernel for another architecture than the guest's, which is {guest}"),
    }
}

/// The file itself, or one made from it. A file of an unknown kind is left to QEMU.
pub fn bootable(path: &Path, arch: Arch, scratch: &Scratch) -> Result<PathBuf> {
    let mut head = Vec::new();
    File::open(path)?.take(4096).read_to_end(&mut head)?;
    ensure!(!head.is_empty(), "it is empty");
    let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    let found = if has(0, b"\x7fELF") {
        return vmlinux(path, arch, scratch);
    } else if has(0x202, b"HdrS") {
        Some(Arch::X86_64)
    } else if has(0x38, b"ARM\x64") {
        Some(Arch::Aarch64)
    } else if has(0, b"MZ") && has(4, b"zimg") {
        // A compressed EFI image, whose PE header follows its own and names the machine.
        has(0x40, b"PE\0\0\x64\xaa").then_some(Arch::Aarch64)
    } else if has(0, b"\x1f\x8b") {
        // Only Arm's kernels come as a plain gzip file.
        Some(Arch::Aarch64)
    } else if has(0x38, b"RSC\x05") || has(0x24, b"\x18\x28\x6f\x01") {
        // RISC-V, and 32-bit Arm.
        None
    } else {
        Some(arch)
    };
    if found == Some(arch) { Ok(path.into()) } else { Err(for_another(found, arch)) }
}

fn vmlinux(path: &Path, arch: Arch, scratch: &Scratch) -> Result<PathBuf> {
    let data = &ReadCache::new(File::open(path)?);
    let header = FileHeader64::<LittleEndian>::parse(data).ok().filter(|header| header.is_little_endian());
    let found = header.and_then(|header| match header.e_machine(LittleEndian) {
        EM_X86_64 => Some(Arch::X86_64),
        EM_AARCH64 => Some(Arch::Aarch64),
        _ => None,
    });
    let Some(header) = header.filter(|_| found == Some(arch)) else { return Err(for_another(found, arch)) };
    let segments = header.program_headers(LittleEndian, data)?;

    if arch == Arch::X86_64 {
        ensure!(segments.iter().all(|segment| segment.p_type(LittleEndian) != PT_INTERP), NOT_LINUX);
        let notes = segments.iter().filter_map(|segment| segment.notes(LittleEndian, data).ok()?);
        let mut notes = notes.flat_map(|notes| notes.map_while(Result::ok));
        ensure!(
            notes.any(|note| note.name() == b"Xen" && note.n_type(LittleEndian) == PVH_ENTRY),
            "the kernel lacks CONFIG_PVH, without which a vmlinux cannot boot; name its bzImage instead"
        );
        return Ok(path.into());
    }
    // On Arm, QEMU gives an ELF file neither the initramfs nor the arguments. An Image is its segments, laid flat.
    let loaded = || segments.iter().filter(|segment| segment.p_type(LittleEndian) == PT_LOAD);
    let start = loaded().map(|segment| segment.p_vaddr(LittleEndian)).min().context("it has nothing to load")?;
    let image = File::create(scratch.path("Image"))?;
    for segment in loaded() {
        let offset = segment.p_vaddr(LittleEndian) - start;
        let bytes = segment.data(LittleEndian, data).ok().filter(|_| offset < 1 << 31).context("it is damaged")?;
        ensure!(offset > 0 || bytes.get(0x38..0x3c) == Some(b"ARM\x64"), NOT_LINUX);
        image.write_all_at(bytes, offset)?;
    }
    Ok(scratch.path("Image"))
}
