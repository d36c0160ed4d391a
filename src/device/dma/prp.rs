//! Physical Region Page entries and lists (Base §4.3.1).

use super::Table;
use crate::device::diagnostics::{Check, Refusal};
use crate::spec::command::{PRP1, PRP2};
use crate::spec::status::PRP_OFFSET_INVALID;
use crate::spec::{Command, Field, PAGE};
use zerocopy::IntoBytes;

#[inline]
fn aligned(address: u64, alignment: usize, field: Field, what: &str) -> Result<u64, Refusal> {
    if !address.is_multiple_of(alignment as u64) {
        let cause = format!("{what} is {address:#x}, which is not a multiple of {alignment}");
        return Err(Refusal::new(PRP_OFFSET_INVALID, cause).at(field).check(Check::BadPrp));
    }
    Ok(address)
}

/// Calls `add` with the address and length of each piece of the buffer.
#[inline]
pub fn walk(
    table: &Table,
    command: &Command,
    length: usize,
    add: &mut impl FnMut(u64, usize) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let first = aligned(command.get(PRP1), 4, PRP1, "PRP1")?;
    let head = length.min(PAGE - first as usize % PAGE);
    add(first, head)?;
    match length - head {
        0 => Ok(()),
        rest @ ..=PAGE => add(aligned(command.get(PRP2), PAGE, PRP2, "PRP2")?, rest),
        rest => walk_list(table, aligned(command.get(PRP2), 8, PRP2, "the PRP list pointer")?, rest, add),
    }
}

/// A list that points back at itself still ends: every page of it but the first covers data.
fn walk_list(
    table: &Table,
    mut list: u64,
    mut rest: usize,
    add: &mut impl FnMut(u64, usize) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let mut entries = [0u64; 32];
    while rest > 0 {
        let (room, pages) = ((PAGE - list as usize % PAGE) / 8, rest.div_ceil(PAGE));
        if room == 1 && pages > 1 {
            table.read(list, entries[0].as_mut_bytes())?;
            list = aligned(entries[0], PAGE, PRP2, "the pointer to the next PRP list")?;
            continue;
        }
        let here = if pages > room { room - 1 } else { pages };
        let entries = &mut entries[..here.min(32)];
        table.read(list, entries.as_mut_bytes())?;
        list = list.wrapping_add(8 * entries.len() as u64);
        for &entry in &*entries {
            add(aligned(entry, PAGE, PRP2, "a PRP list entry")?, rest.min(PAGE))?;
            rest -= rest.min(PAGE);
        }
    }
    Ok(())
}
