//! Physical Region Page entries and lists (Base §4.3.1).

use super::Table;
use crate::device::diagnostics::{Check, Refusal};
use crate::spec::command::{PRP1, PRP2};
use crate::spec::status::PRP_OFFSET_INVALID;
use crate::spec::{Command, Field};
use zerocopy::IntoBytes;

/// `alignment` is a power of two.
#[inline]
pub fn aligned(address: u64, alignment: usize, field: Field, what: &str) -> Result<u64, Refusal> {
    if address as usize & (alignment - 1) != 0 {
        let cause = format!("{what} is {address:#x}, which is not a multiple of {alignment}");
        return Err(Refusal::new(PRP_OFFSET_INVALID, cause).at(field).check(Check::BadPrp));
    }
    Ok(address)
}

/// Calls `add` with the address and length of each piece of the buffer. A page has `page` bytes.
#[inline]
pub fn walk(
    table: &Table,
    page: usize,
    command: &Command,
    length: usize,
    add: &mut impl FnMut(u64, usize) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let first = aligned(command.get(PRP1), 4, PRP1, "PRP1")?;
    let head = length.min(page - (first as usize & (page - 1)));
    add(first, head)?;
    match length - head {
        0 => Ok(()),
        rest if rest <= page => add(aligned(command.get(PRP2), page, PRP2, "PRP2")?, rest),
        rest => walk_list(table, page, aligned(command.get(PRP2), 8, PRP2, "the PRP list pointer")?, rest, add),
    }
}

/// A list that points back at itself still ends: every page of it but the first covers data.
fn walk_list(
    table: &Table,
    page: usize,
    mut list: u64,
    mut rest: usize,
    add: &mut impl FnMut(u64, usize) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    let mut entries = [0u64; 32];
    while rest > 0 {
        let (room, pages) = ((page - (list as usize & (page - 1))) / 8, rest.div_ceil(page));
        if room == 1 && pages > 1 {
            table.read(list, entries[0].as_mut_bytes())?;
            list = aligned(entries[0], page, PRP2, "the pointer to the next PRP list")?;
            continue;
        }
        let here = if pages > room { room - 1 } else { pages };
        let entries = &mut entries[..here.min(32)];
        table.read(list, entries.as_mut_bytes())?;
        list = list.wrapping_add(8 * entries.len() as u64);
        for &entry in &*entries {
            add(aligned(entry, page, PRP2, "a PRP list entry")?, rest.min(page))?;
            rest -= rest.min(page);
        }
    }
    Ok(())
}
