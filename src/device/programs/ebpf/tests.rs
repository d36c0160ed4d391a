//! The interpreter against the `rbpf` crate, and against RFC 9669 where that lacks or differs.
//! Opcodes are written out, so that a mistake in `isa` shows.

use super::{Arguments, Program, Stop};
use fastrand::Rng;
use std::sync::atomic::AtomicBool;
use vm_memory::VolatileSlice;

/// Opcode, destination, source, offset and immediate.
type Line = (u8, u8, u8, i16, i32);

const EXIT: Line = (0x95, 0, 0, 0, 0);
const MIN: u64 = 1 << 63;

fn assemble(code: &[Line]) -> Vec<u8> {
    code.iter()
        .flat_map(|&(opcode, dst, src, offset, imm)| {
            [&[opcode, src << 4 | dst][..], &offset.to_le_bytes(), &imm.to_le_bytes()].concat()
        })
        .collect()
}

/// Runs a program with one range, and three bytes of data. The parameters arrive in r3 and r4.
fn run(code: &[Line], range: &mut [u8], parameters: [u64; 2]) -> Result<u64, Stop> {
    let (ranges, cancel) = (&[VolatileSlice::from(range)], &AtomicBool::new(false));
    Program::new(&assemble(code)).unwrap().run(Arguments { ranges, data: &mut [1, 2, 3], parameters, cancel })
}

fn minus(value: u64) -> u64 {
    value.wrapping_neg()
}

fn awkward(rng: &mut Rng) -> u64 {
    let edges = [0, 31, 32, 63, 64, 1 << 31, 1 << 32, MIN];
    if rng.bool() { rng.u64(..) } else { rng.choice(edges).unwrap().wrapping_add_signed(rng.i64(-1..=1)) }
}

/// One instruction that both agree on, which may jump over `room` others. r1 points to 128 bytes.
fn random_line(rng: &mut Rng, room: i16) -> Line {
    let mut register = || rng.choice([0, 2, 3, 4, 5, 6, 7, 8, 9]).unwrap();
    let (dst, src, imm) = (register(), register(), awkward(rng) as i32);
    let (from_register, size) = (rng.u8(0..2) << 3, rng.u8(0..4) << 3);
    let (base, offset) = if rng.bool() { (1, rng.i16(0..=120)) } else { (10, rng.i16(-32..=-8)) };
    let (operand, value) = if from_register == 0 { (0, imm) } else { (src, 0) };
    match rng.u8(0..12) {
        0 => (0x61 | size, dst, base, offset, 0),
        1 => (0x62 | size, base, 0, offset, imm),
        2 => (0x63 | size, base, src, offset, 0),
        3 => (0xd4 | from_register, dst, 0, 0, 16 << rng.u8(0..3)),
        4 => rng.choice([(0x84, dst, 0, 0, 0), (0x05, 0, 0, room.min(1), 0)]).unwrap(),
        5 | 6 => {
            let opcode = rng.choice([1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13]).unwrap() << 4 | rng.u8(5..=6);
            // rbpf does not sign-extend the immediate of an unsigned 64-bit comparison.
            let unsigned = matches!(opcode, 0x15 | 0x25 | 0x35 | 0x55 | 0xa5 | 0xb5);
            let value = if unsigned { value & i32::MAX } else { value };
            (opcode | from_register, dst, operand, rng.i16(0..=room.min(3)), value)
        }
        _ => {
            // Not the 32-bit remainder: by zero, rbpf keeps the upper half.
            let opcodes = (0..13)
                .flat_map(|high| [high << 4 | 4, high << 4 | 7])
                .filter(|opcode| ![0x84, 0x87, 0x94].contains(opcode));
            (rng.choice(opcodes.collect::<Vec<u8>>()).unwrap() | from_register, dst, operand, 0, value)
        }
    }
}

#[test]
fn agrees_with_rbpf_on_random_programs() {
    for seed in 0..5000 {
        let (mut rng, registers) = (Rng::with_seed(seed), [0, 2, 3, 4, 5, 6, 7, 8, 9]);
        let mut code = Vec::new();
        for register in registers {
            let value = awkward(&mut rng);
            code.extend([(0x18, register, 0, 0, value as i32), (0, 0, 0, 0, (value >> 32) as i32)]);
        }
        code.extend((0..24).rev().map(|room| random_line(&mut rng, room)));
        code.extend(registers.map(|register| (0x7b, 1, register, 128 + 8 * i16::from(register), 0)));
        code.push(EXIT);

        let mut ours: [u8; 208] = std::array::from_fn(|_| rng.u8(..));
        let (mut theirs, bytes) = (ours, assemble(&code));
        let expected = rbpf::EbpfVmRaw::new(Some(&bytes)).unwrap().execute_program(&mut theirs).unwrap();
        // Our r1 leads to the range through a table.
        code.insert(0, (0x79, 1, 1, 16, 0));
        assert_eq!((run(&code, &mut ours, [0, 0]), ours), (Ok(expected), theirs), "seed {seed}");
    }
}

#[test]
fn arithmetic_follows_the_rfc() {
    const BYTES: u64 = 0x0102_0304_8506_8788;
    // Opcode, offset, destination, operand and result.
    let cases: [(u8, i16, u64, u64, u64); 33] = [
        // Signed division truncates, and a remainder has the dividend's sign.
        (0x3f, 1, minus(13), 3, minus(4)),
        (0x37, 1, 13, minus(3), minus(4)),
        (0x3c, 1, 0xffff_fff3, 3, 0xffff_fffc),
        (0x34, 1, minus(13), minus(3), 4),
        (0x9f, 1, minus(13), 3, minus(1)),
        (0x97, 1, 13, minus(3), 1),
        (0x9c, 1, 0xffff_fff3, 3, 0xffff_ffff),
        // Overflow, and division by zero.
        (0x3f, 1, MIN, minus(1), MIN),
        (0x3c, 1, 1 << 31, minus(1), 1 << 31),
        (0x9f, 1, MIN, minus(1), 0),
        (0x9c, 1, 1 << 31, minus(1), 0),
        (0x3f, 1, 7, 0, 0),
        (0x9f, 1, minus(7), 0, minus(7)),
        (0x9c, 1, minus(7), 0, 0xffff_fff9),
        (0x9c, 0, BYTES, 1 << 32, 0x8506_8788),
        (0x9c, 0, 5 << 32 | 0xffff_fff3, 10, 3),
        (0x94, 0, 0xffff_ffff, minus(2), 1),
        (0x87, 0, 5, 0, minus(5)),
        (0x87, 0, MIN, 0, MIN),
        // Moves with sign extension.
        (0xbf, 8, 0, BYTES, minus(0x78)),
        (0xbf, 16, 0, BYTES, 0xffff_ffff_ffff_8788),
        (0xbf, 32, 0, BYTES, 0xffff_ffff_8506_8788),
        (0xbf, 8, 0, 0xff7f, 0x7f),
        (0xbc, 8, 0, BYTES, 0xffff_ff88),
        (0xbc, 16, 0, BYTES, 0xffff_8788),
        // Byte swaps: unconditional, and to little-endian.
        (0xd7, 0, BYTES, 16, 0x8887),
        (0xd7, 0, BYTES, 32, 0x8887_0685),
        (0xd7, 0, BYTES, 64, 0x8887_0685_0403_0201),
        (0xd4, 0, BYTES, 16, 0x8788),
        (0xd4, 0, BYTES, 64, BYTES),
        // Shift counts are masked.
        (0x6f, 0, 1, 65, 2),
        (0x6c, 0, 1, 33, 2),
        (0xcc, 0, 1 << 31, 63, 0xffff_ffff),
    ];
    for (opcode, offset, dst, operand, expected) in cases {
        let (src, imm) = if opcode & 8 != 0 { (4, 0) } else { (0, operand as i32) };
        let code = [(0xbf, 0, 3, 0, 0), (opcode, 0, src, offset, imm), EXIT];
        assert_eq!(run(&code, &mut [], [dst, operand]), Ok(expected), "{:x?} on {dst:#x}", code[1]);
    }
}

#[test]
fn signed_loads_and_the_immediates_of_jumps_are_sign_extended() {
    for (opcode, expected) in [(0x91, minus(0x7f)), (0x89, 0x0281), (0x81, 0xffff_ffff_8403_0281)] {
        let code = [(0x79, 1, 1, 16, 0), (opcode, 0, 1, 0, 0), EXIT];
        assert_eq!(run(&code, &mut [0x81, 0x02, 0x03, 0x84], [0, 0]), Ok(expected));
    }
    // Each unsigned comparison with -1: of 2^32 - 1, and of 2^64 - 1.
    for (opcode, taken) in
        [(0x15, [0, 1]), (0x25, [0, 0]), (0x35, [0, 1]), (0x55, [1, 0]), (0xa5, [1, 0]), (0xb5, [1, 1])]
    {
        let code = [(0xb7, 0, 0, 0, 1), (opcode, 3, 0, 1, -1), (0xb7, 0, 0, 0, 0), EXIT];
        assert_eq!([0xffff_ffff, u64::MAX].map(|value| run(&code, &mut [], [value, 0]).unwrap()), taken, "{opcode:#x}");
    }
    let long_jumps = [(0x06, 0, 0, 0, 2), (0x07, 0, 0, 0, 1), EXIT, (0xb7, 0, 0, 0, 4), (0x06, 0, 0, 0, -4)];
    assert_eq!(run(&long_jumps, &mut [], [0, 0]), Ok(5));
}

#[test]
fn a_local_call_has_its_own_frame_and_keeps_the_callers_registers() {
    // f(n) = f(n - 1) + 2n, with one n in r6 and the other on the stack.
    let code = [
        (0x15, 3, 0, 7, 0),
        (0xbf, 6, 3, 0, 0),
        (0x7b, 10, 3, -512, 0),
        (0x17, 3, 0, 0, 1),
        (0x85, 0, 1, 0, -5),
        (0x79, 2, 10, -512, 0),
        (0x0f, 0, 2, 0, 0),
        (0x0f, 0, 6, 0, 0),
        EXIT,
    ];
    assert_eq!([0, 1, 7].map(|depth| run(&code, &mut [], [depth, 0])), [Ok(0), Ok(2), Ok(56)]);
    assert!(matches!(run(&code, &mut [], [8, 0]), Err(Stop::Fault(why)) if why.contains("deep")));
}

#[test]
fn the_table_describes_the_data_and_the_ranges() {
    for (line, expected) in [((0xbf, 0, 2, 0, 0), 1), ((0x79, 0, 1, 8, 0), 3), ((0x79, 0, 1, 24, 0), 20)] {
        assert_eq!(run(&[line, EXIT], &mut [0; 20], [0, 0]), Ok(expected));
    }
}

#[test]
fn an_access_must_lie_wholly_in_a_region() {
    // How r5 gets a pointer, and the offsets from it that are inside.
    let regions = [
        ((0x79, 5, 1, 16, 0), 0..16),
        ((0x79, 5, 1, 0, 0), 0..3),
        ((0xbf, 5, 1, 0, 0), 0..32),
        ((0xbf, 5, 10, 0, 0), -4096..0),
        ((0xb7, 5, 0, 0, 0), 0..0),
    ];
    for (pointer, inside) in regions {
        let edges = (-9..=1).flat_map(|step| [inside.start + step, inside.end + step]);
        for offset in edges.chain([i64::MIN, i64::MAX, 1 << 31, 1 << 40]) {
            for (size, bytes) in [(0x10, 1), (0x08, 2), (0x00, 4), (0x18, 8)] {
                for access in [(0x61 | size, 0, 5, 0, 0), (0x62 | size, 5, 0, 0, -1), (0x63 | size, 5, 4, 0, 0)] {
                    let mut memory = [0; 48];
                    let code = [pointer, (0x0f, 5, 3, 0, 0), access, EXIT];
                    let outcome = run(&code, &mut memory[16..32], [offset as u64, u64::MAX]);
                    let allowed = inside.start <= offset && offset <= inside.end - bytes;
                    assert_eq!(outcome.is_ok(), allowed, "{code:x?} at {offset}");
                    assert_eq!([&memory[..16], &memory[32..]], [[0; 16]; 2]);
                }
            }
        }
    }
    // A longer length written into the table widens nothing.
    let code = [(0x7a, 1, 0, 24, 64), (0x79, 5, 1, 16, 0), (0x71, 0, 5, 16, 0), EXIT];
    assert!(matches!(run(&code, &mut [0; 16], [0, 0]), Err(Stop::Fault(why)) if why.starts_with("instruction 2 ")));
}

#[test]
fn a_loop_ends_with_its_budget_or_when_it_is_cancelled() {
    let code = [(0x05, 0, 0, -1, 0)];
    assert!(matches!(run(&code, &mut [], [0, 0]), Err(Stop::Fault(why)) if why.contains("budget")));
    let arguments = Arguments { ranges: &[], data: &mut [], parameters: [0, 0], cancel: &AtomicBool::new(true) };
    assert_eq!(Program::new(&assemble(&code)).unwrap().run(arguments), Err(Stop::Cancelled));
}

#[test]
fn the_loader_says_why_it_refuses() {
    let (constant, half) = ((0x18, 0, 0, 0, 0), (0, 0, 0, 0, 0));
    let cases: [(&[Line], &str); 22] = [
        (&[], "whole instructions"),
        (&[(0xb7, 0, 0, 0, 0)], "off the end"),
        (&[EXIT, (0x15, 0, 0, -2, 0)], "off the end"),
        (&[EXIT, constant], "off the end"),
        (&[constant, half], "off the end"),
        (&[constant, EXIT, EXIT], "plain constant"),
        (&[(0x18, 0, 1, 0, 0), half, EXIT], "no maps"),
        (&[(0x05, 0, 0, 1, 0), EXIT], "jumps out"),
        (&[(0x15, 0, 0, -2, 0), EXIT], "jumps out"),
        (&[(0x06, 0, 0, 0, i32::MIN)], "jumps out"),
        (&[(0x85, 0, 1, 0, 1), EXIT], "jumps out"),
        (&[(0x05, 0, 0, 1, 0), constant, half, EXIT], "middle of a constant"),
        (&[(0x85, 0, 0, 0, 0), EXIT], "helper"),
        (&[(0xb7, 11, 0, 0, 0), EXIT], "above r10"),
        (&[(0xbf, 0, 11, 0, 0), EXIT], "above r10"),
        (&[(0x07, 10, 0, 0, 8), EXIT], "read-only"),
        (&[(0x79, 10, 1, 0, 0), EXIT], "read-only"),
        (&[(0x18, 10, 0, 0, 0), half, EXIT], "read-only"),
        (&[(0xdc, 0, 0, 0, 8), EXIT], "not a supported"),
        (&[(0x3f, 0, 1, 2, 0), EXIT], "not a supported"),
        (&[(0xbc, 0, 1, 32, 0), EXIT], "not a supported"),
        (&[(0xb7, 0, 0, 8, 0), EXIT], "not a supported"),
    ];
    let others = [(b"\x7fELF\x02\x01\x01\0".to_vec(), "ELF"), (vec![0x95; 12], "whole instructions")];
    for (bytes, cause) in cases.map(|(code, cause)| (assemble(code), cause)).into_iter().chain(others) {
        let refusal = Program::new(&bytes).err();
        assert!(refusal.as_ref().is_some_and(|text| text.contains(cause)), "{bytes:x?}: {refusal:?}");
    }
}

/// Those of the RFC's opcode table, less the atomic and packet groups.
#[test]
fn the_loader_takes_just_the_opcodes_of_the_rfc() {
    let with =
        |operations: &[u8], lows: [u8; 4]| operations.iter().flat_map(|high| lows.map(|low| high << 4 | low)).collect();
    let groups: [Vec<u8>; 5] = [
        with(&[0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12], [0x4, 0x7, 0xc, 0xf]),
        with(&[1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13], [0x5, 0x6, 0xd, 0xe]),
        with(&[6, 7], [0x2, 0x3, 0xa, 0xb]),
        vec![0x61, 0x69, 0x71, 0x79, 0x81, 0x89, 0x91],
        vec![0x05, 0x06, 0x18, 0x84, 0x85, 0x87, 0x95, 0xd4, 0xd7, 0xdc],
    ];
    for opcode in 0..=255 {
        let second = if opcode == 0x18 { (0, 0, 0, 0, 0) } else { EXIT };
        let code = [&[(opcode, 0, u8::from(opcode == 0x85), 0, 16), second][..], &[EXIT; 16]].concat();
        assert_eq!(Program::new(&assemble(&code)).is_ok(), groups.concat().contains(&opcode), "{opcode:#x}");
    }
}
