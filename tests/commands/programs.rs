//! Downloaded programs: loading, activation, running and stopping.

use crate::support::*;

/// The first slot after the device's own programs.
const SLOT: u32 = 2;
const ALL: u32 = 0xffff;

/// Instructions as opcode, destination, source, offset and immediate.
fn assemble(code: &[(u8, u8, u8, i16, i32)]) -> Vec<u8> {
    code.iter()
        .flat_map(|it| [&[it.0, it.2 << 4 | it.1][..], &it.3.to_le_bytes(), &it.4.to_le_bytes()].concat())
        .collect()
}

/// A program of this many bytes that returns `value`.
fn returning(value: i32, size: usize) -> Vec<u8> {
    [assemble(&[(0xb7, 0, 0, 0, value)]).repeat(size / 8 - 1), assemble(&[(0x95, 0, 0, 0, 0)])].concat()
}

fn load(slot: u32, size: usize) -> Cmd {
    cmd(0x85, 20).dw(10, 0xc1 << 16 | slot).dw(11, size as u32)
}

fn unload(slot: u32) -> Cmd {
    cmd(0x85, 20).dw(10, 1 << 24 | slot)
}

fn activate(slot: u32) -> Cmd {
    cmd(0x88, 20).dw(10, 1 << 16 | slot)
}

fn deactivate(slot: u32) -> Cmd {
    cmd(0x88, 20).dw(10, slot)
}

fn piece(host: &mut Host, load: Cmd, offset: usize, bytes: &[u8]) -> u16 {
    host.send(0, load.dw(14, bytes.len() as u32).dw(15, offset as u32), bytes).status
}

#[track_caller]
fn install(host: &mut Host, slot: u32, code: &[u8]) {
    assert_eq!([piece(host, load(slot, code.len()), 0, code), host.run(0, activate(slot)).status], [0, 0]);
}

fn result(host: &mut Host, slot: u32) -> Result<u64, u16> {
    host.run(1, execute(20, slot, 0)).outcome()
}

/// A slot's entry in the Program List log.
fn entry(host: &mut Host, slot: u32) -> Vec<u8> {
    host.log_of_set(0x82, 4, 20, 4096).unwrap()[64 + 64 * slot as usize..][..16].to_vec()
}

#[test]
fn a_program_is_loaded_activated_run_and_unloaded() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let types = host.log_of_set(0x83, 4, 20, 64).unwrap();
    assert_eq!((u32_at(&types, 0), types[32]), (1, 0xc1));
    assert_eq!([0, 1, SLOT].map(|it| entry(&mut host, it)), [0b110, 0b110, 0].map(|it| qwords(&[it, 0])));

    let with_id = load(SLOT, 16).dw(10, 1 << 25 | 0xc1 << 16 | SLOT).qw(12, 0x1122_3344_5566_7788);
    assert_eq!(piece(&mut host, with_id, 0, &returning(-2, 16)), 0);
    for (command, status, flags, outcome) in [
        (deactivate(SLOT), 0, 0xc109, Err(0x198)),
        (activate(SLOT), 0, 0xc10d, Ok(u64::MAX - 1)),
        (deactivate(SLOT), 0, 0xc109, Err(0x198)),
        (activate(SLOT), 0, 0xc10d, Ok(u64::MAX - 1)),
        (deactivate(ALL), 0, 0xc109, Err(0x198)),
        (unload(SLOT), 0, 0, Err(0x196)),
        (unload(SLOT), 0x196, 0, Err(0x196)),
        (activate(SLOT), 0x196, 0, Err(0x196)),
    ] {
        assert_eq!((host.run(0, command).status, result(&mut host, SLOT)), (status, outcome), "{command:x?}");
        assert_eq!(entry(&mut host, SLOT), qwords(&[flags, if flags == 0 { 0 } else { 0x1122_3344_5566_7788 }]));
    }
    assert_eq!([20, 22].map(|nsid| host.status(execute(nsid, 0, 0))), [0x198, 0]);
    install(&mut host, SLOT + 1, &returning(1, 16));
    assert_eq!([unload(ALL), activate(0)].map(|it| host.run(0, it).status), [0, 0]);
    assert_eq!([result(&mut host, SLOT + 1), result(&mut host, 0)], [Err(0x196), Ok(0)]);
}

#[test]
fn pieces_come_in_any_order_and_offset_zero_starts_again() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let (code, command) = (returning(7, 24), load(SLOT, 24));
    assert_eq!(piece(&mut host, command, 8, &code[8..16]), 0x196);
    for (offset, whole) in [(0, false), (16, false), (0, false), (8, false), (8, false), (16, true)] {
        assert_eq!(piece(&mut host, command, offset, &code[offset..offset + 8]), 0);
        assert_eq!(host.run(0, activate(SLOT)).status, if whole { 0 } else { 0x196 });
    }
    assert_eq!(result(&mut host, SLOT), Ok(7));
    assert_eq!(piece(&mut host, command, 0, &code[..8]), 0);
    assert_eq!(result(&mut host, SLOT), Err(0x196));
    for (offset, length) in [(4, 8), (8, 4), (24, 8), (0xffff_fff8, 16)] {
        assert_eq!(piece(&mut host, command, offset, &code[..length]), 0x002, "{length} at {offset}");
    }
}

#[test]
fn a_refused_command_leaves_the_slot_as_it_was() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    install(&mut host, SLOT, &returning(1, 16));
    let slots = u32_at(&host.log_of_set(0x82, 4, 20, 64).unwrap(), 0);
    for (command, status) in [
        (load(0, 16), 0x19a),
        (unload(1), 0x19a),
        (load(slots, 16), 0x18f),
        (load(ALL, 16), 0x18f),
        (unload(slots), 0x18f),
        (activate(slots), 0x18f),
        (activate(ALL), 0x18f),
        (deactivate(slots), 0x18f),
        (cmd(0x88, 20).dw(10, 2 << 16 | SLOT), 0x002),
        (load(SLOT, 16).dw(10, SLOT), 0x190),
        (load(SLOT, 16).dw(10, 0xc0 << 16 | SLOT), 0x190),
        (load(SLOT, 16).dw(10, 2 << 25 | 0xc1 << 16 | SLOT), 0x002),
        (load(SLOT, 0), 0x002),
        (load(SLOT, 20), 0x002),
        // The piece is larger than the program.
        (load(SLOT, 8), 0x002),
        (load(SLOT, 1 << 31), 0x19b),
    ] {
        assert_eq!(piece(&mut host, command, 0, &returning(2, 16)), status, "{command:x?}");
        assert_eq!(result(&mut host, SLOT), Ok(1), "{command:x?}");
    }
    assert_eq!(result(&mut host, slots), Err(0x18f));
    assert_eq!(piece(&mut host, load(slots - 1, 8), 0, &returning(2, 16)[..8]), 0x18e, "it has no exit");
    assert_eq!(host.run(0, activate(slots - 1)).status, 0x196);
}

#[test]
fn the_limits_on_programs_are_those_that_identify_gives() {
    let (_server, mut host) = start(COMPUTATIONAL, &[]);
    let identify = host.identify(0x05, 20, 4).unwrap();
    let (active, total) = (u32::from(u16_at(&identify, 0)), (u64_at(&identify, 8) as usize) << 20);
    assert_eq!(identify[16], 3, "pieces are whole instructions");
    (SLOT..active).for_each(|slot| install(&mut host, slot, &returning(1, 16)));
    assert_eq!(piece(&mut host, load(active, 16), 0, &returning(1, 16)), 0);
    let commands = [activate(active), activate(SLOT), deactivate(0), activate(active), unload(ALL)];
    assert_eq!(commands.map(|it| host.run(0, it).status), [0x193, 0, 0, 0, 0]);

    let code = returning(9, total / 4);
    for slot in (SLOT..SLOT + 4).chain([SLOT]) {
        for (index, bytes) in code.chunks(64 << 10).enumerate() {
            assert_eq!(piece(&mut host, load(slot, code.len()), index << 16, bytes), 0);
        }
    }
    assert_eq!(piece(&mut host, load(SLOT + 4, 16), 0, &returning(1, 16)), 0x194);
    assert_eq!((host.run(0, activate(SLOT)).status, result(&mut host, SLOT)), (0, Ok(9)));
}

#[test]
fn a_program_gets_its_ranges_data_and_parameters_and_nothing_else() {
    let (server, mut host) = start(COMPUTATIONAL, &[]);
    let code = [
        (0x79, 5, 1, 0, 0),  // r5 = the data
        (0x79, 0, 5, 0, 0),  // r0 = its first 8 bytes
        (0x79, 5, 1, 16, 0), // r5 = range 1
        (0x79, 6, 5, 0, 0),  // r6 = its first 8 bytes
        (0x79, 5, 1, 32, 0), // r5 = range 2
        (0x0f, 5, 3, 0, 0),  // r5 += parameter 1
        (0x7b, 5, 6, 0, 0),  // store r6 there
        (0x0f, 0, 4, 0, 0),  // r0 += parameter 2
        (0x95, 0, 0, 0, 0),
    ];
    install(&mut host, SLOT, &assemble(&code));
    host.write_memory(10, 100, b"filtered");
    let (ranges, data) = ([range(10, 100, 8), range(11, 4, 16)], qwords(&[5]));
    let at = |offset: i64| execute(20, SLOT, 0).qw(10, offset as u64).qw(12, 7 << 40);
    for offset in [9, 16, -1] {
        assert_eq!(host.execute_inline(at(offset), &ranges, &data), Err(0x18e));
    }
    server.wait_for_log("outside its ranges");
    assert_eq!(host.execute_inline(at(8), &ranges, &data), Ok(7 << 40 | 5));
    assert_eq!(host.read_memory(11, 0, 28), [&[0; 12][..], b"filtered", &[0; 8]].concat());
    assert_eq!(host.copy(31, 0, 4, &[bytes(11, 12, 512)]).status, 0);
    assert_eq!(host.read(31, 0, 512)[..8], *b"filtered");
}

/// A host with an endless program, and a set that is large enough to earn it a budget of minutes.
fn looping() -> (Server, Host, u32) {
    let (server, mut host) = start(COMPUTATIONAL, &[]);
    install(&mut host, SLOT, &assemble(&[(0x05, 0, 0, -1, 0)]));
    let set = host.create_set(20, &[range(10, 0, 64 << 20), range(11, 0, 64 << 20)]).unwrap();
    (server, host, set)
}

#[test]
fn an_endless_program_is_stopped_by_its_budget() {
    let (server, mut host, _) = looping();
    assert_eq!(result(&mut host, SLOT), Err(0x18e));
    server.wait_for_log("budget");
}

#[test]
fn a_running_program_pins_its_slot_and_set_but_no_queue_until_it_is_aborted() {
    let (_server, mut host, set) = looping();
    let running = host.hold(execute(20, SLOT, set));
    host.create_queues(2, 16);
    assert_eq!([1, 2].map(|queue| host.run(queue, verify(30, 0, 1)).status), [0, 0]);
    assert_eq!(host.run(2, execute(20, 0, 0)).status, 0);
    for command in [unload(SLOT), unload(ALL), deactivate(SLOT), deactivate(ALL), load(SLOT, 16)] {
        assert_eq!(host.run(0, command).status, 0x199, "{command:x?}");
    }
    assert_eq!([set, ALL].map(|it| host.run(0, delete_set(20, it)).status), [0x195; 2]);

    assert_eq!(host.run(0, abort(1, running)).status, 0);
    assert_eq!(host.wait(1, running).status, 0x007);
    assert_eq!([delete_set(20, set), unload(SLOT)].map(|it| host.run(0, it).status), [0, 0]);
}

#[test]
fn a_program_is_stopped_when_its_namespace_or_its_memory_is_taken_away() {
    let detach = |nsid: u32| json!({"verb": "detach", "nsid": nsid, "controller": "c0"});
    for (request, status) in [(detach(20), 0x002), (detach(10), 0x18b), (json!({"verb": "delete", "nsid": 10}), 0x18b)]
    {
        let (server, mut host, set) = looping();
        let running = host.hold(execute(20, SLOT, set));
        server.ctl(request);
        assert_eq!(host.wait(1, running).status, status);
    }
}

#[test]
fn a_reset_or_a_queue_deletion_has_stopped_a_program_when_it_ends() {
    let stops: [fn(&mut Host); 2] = [Host::reset, |host| assert_eq!(host.run(0, delete_sq(1)).status, 0)];
    for stop in stops {
        let (_server, mut host, set) = looping();
        host.hold(execute(20, SLOT, set));
        stop(&mut host);
        assert_eq!([delete_set(20, set), unload(SLOT)].map(|it| host.run(0, it).status), [0, 0]);
    }
}
