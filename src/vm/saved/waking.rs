//! The time and fresh randomness for a loaded guest, whose kernel would go on as every other that was loaded.
//! `saving.sh` does the guest's part itself where it has no nvreach.
#![allow(unsafe_code)]

use crate::util::text::hex;
use anyhow::{Context, Result};
use rustix::ioctl::{NoArg, Opcode, ioctl, opcode};
use rustix::rand::{GetRandomFlags, getrandom};
use rustix::time::{ClockId, Timespec, clock_gettime, clock_settime};
use std::fs::File;
use std::io::{self, Write};

/// The line by which a guest asks to be saved.
pub const REQUEST: &str = "waiting";
/// Has the kernel draw on its pool now, and not within a minute.
const RNDRESEEDCRNG: Opcode = opcode::none(b'R', 7);

/// On the host. One line has the seconds, the nanoseconds and a seed, and another the boot's number.
pub fn message(boot: u64) -> io::Result<String> {
    let (mut seed, now) = ([0; 32], clock_gettime(ClockId::Realtime));
    getrandom(&mut seed, GetRandomFlags::empty())?;
    Ok(format!("{} {} {}\n{boot}\n", now.tv_sec, now.tv_nsec, hex(&seed)))
}

/// In the guest, on its port for reports. It takes the message's first line.
pub fn await_loading() -> Result<()> {
    let (mut pool, mut line) = (File::options().write(true).open("/dev/urandom")?, String::new());
    writeln!(io::stdout(), "{REQUEST}")?;
    io::stdin().read_line(&mut line)?;
    let mut numbers = line.split(' ').map_while(|word| word.parse().ok());
    let (tv_sec, tv_nsec) = numbers.next().zip(numbers.next()).context("it was not told the time")?;
    clock_settime(ClockId::Realtime, Timespec { tv_sec, tv_nsec })?;
    pool.write_all(line.as_bytes())?;
    // SAFETY: this request of that device takes no argument, and touches no memory of ours.
    Ok(unsafe { ioctl(pool, NoArg::<RNDRESEEDCRNG>::new()) }?)
}
