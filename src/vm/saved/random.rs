//! Fresh randomness for a loaded guest, whose kernel would give the same numbers as every other that was loaded.
#![allow(unsafe_code)]

use crate::util::text::hex;
use rustix::ioctl::{NoArg, Opcode, ioctl, opcode};
use rustix::rand::{GetRandomFlags, getrandom};
use std::fs::File;
use std::io;

const RNDRESEEDCRNG: Opcode = opcode::none(b'R', 7);

/// On the host: what the guest is to add to its kernel's pool.
pub fn seed() -> io::Result<String> {
    let mut bytes = [0; 32];
    getrandom(&mut bytes, GetRandomFlags::empty())?;
    Ok(hex(&bytes))
}

/// In the guest: has the kernel draw on that pool now, and not within a minute.
pub fn reseed() -> io::Result<()> {
    // SAFETY: this request of that device takes no argument, and touches no memory of ours.
    Ok(unsafe { ioctl(File::open("/dev/urandom")?, NoArg::<RNDRESEEDCRNG>::new()) }?)
}
