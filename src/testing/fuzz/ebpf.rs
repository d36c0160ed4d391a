//! The eBPF loader and interpreter. The input is eight bytes of choices, and then the program.

use super::guest::CANARY;
use super::input::Input;
use crate::device::programs::ebpf::{Arguments, Program, Stop};
use std::sync::atomic::AtomicBool;
use vm_memory::VolatileSlice;

/// The data and each range lie in a cell of their own, after a margin of canaries.
const CELL: usize = 128;
const MARGIN: usize = 32;

/// Adds the first parameter to the first word of range 1, by way of a call and the stack.
pub const PROGRAM: [[u8; 8]; 10] = [
    [0x79, 0x16, 16, 0, 0, 0, 0, 0],
    [0x61, 0x60, 0, 0, 0, 0, 0, 0],
    [0x85, 0x10, 0, 0, 2, 0, 0, 0],
    [0x63, 0x06, 0, 0, 0, 0, 0, 0],
    [0x95, 0, 0, 0, 0, 0, 0, 0],
    [0x7b, 0x3a, 0xf8, 0xff, 0, 0, 0, 0],
    [0x79, 0xa2, 0xf8, 0xff, 0, 0, 0, 0],
    [0x15, 0x02, 1, 0, 0, 0, 0, 0],
    [0x0f, 0x20, 0, 0, 0, 0, 0, 0],
    [0x95, 0, 0, 0, 0, 0, 0, 0],
];

/// Fills the data until it runs off the end.
const OVERRUN: [[u8; 8]; 6] = [
    [0x18, 0x01, 0, 0, 0, 0, 0, 0],
    [0, 0, 0, 0, 3, 0, 0, 0],
    [0x7a, 0x01, 0, 0, 7, 0, 0, 0],
    [0x07, 0x01, 0, 0, 1, 0, 0, 0],
    [0x05, 0, 0xfd, 0xff, 0, 0, 0, 0],
    [0x95, 0, 0, 0, 0, 0, 0, 0],
];

pub fn seeds() -> Vec<Vec<u8>> {
    [&PROGRAM[..], &OVERRUN].map(|program| [&[16, 16, 4, 0, 0, 1, 0, 2], program.as_flattened()].concat()).into()
}

pub fn run(data: &[u8]) -> usize {
    let mut input = Input(data);
    let lengths: [usize; 4] = std::array::from_fn(|_| input.below(CELL - 2 * MARGIN));
    let parameters = [input.number(), input.number()];
    let Ok(program) = Program::new(input.0) else { return 0 };

    let mut cells = [[CANARY; CELL]; 4];
    let mut insides = cells.iter_mut().zip(lengths).map(|(cell, length)| &mut cell[MARGIN..][..length]);
    let data = insides.next().unwrap();
    let ranges: Vec<_> = insides.map(VolatileSlice::from).collect();
    let outcome = program.run(Arguments { ranges: &ranges, data, parameters, cancel: &AtomicBool::new(false) });
    if let Err(Stop::Fault(why)) = &outcome {
        assert!(!why.contains("loader"), "the loader let through a program whose {why}");
    }
    for (cell, length) in cells.iter().zip(lengths) {
        let margins = [&cell[..MARGIN], &cell[MARGIN + length..]];
        assert!(
            margins.iter().all(|margin| **margin == [CANARY; CELL][..margin.len()]),
            "the program wrote outside its ranges"
        );
    }
    1
}
