//! The two telemetry logs (Base §8.1.29).

use crate::support::*;
use serde_json::Value;

const CREATE: u32 = 1 << 8;
const RETAIN: u32 = 1 << 15;

fn read(host: &mut Host, log: u8, flags: u32, offset: u64, length: usize) -> Result<Vec<u8>, u16> {
    let command = get_log(log, length);
    host.fetch(0, command.dw(10, command.0[10] | flags).qw(12, offset), length)
}

/// The data that a header announces.
fn data(host: &mut Host, header: &[u8]) -> Value {
    let blocks = u16_at(header, 12);
    assert!(blocks > 0 && [u16_at(header, 8), u16_at(header, 10)] == [blocks; 2]);
    serde_json::from_slice(&read(host, header[0], RETAIN, 512, 512 * usize::from(blocks)).unwrap()).unwrap()
}

#[test]
fn a_capture_that_the_host_asks_for_stays_until_the_next() {
    let (_server, mut host) = start("telemetry = true");
    let blank = read(&mut host, 7, 0, 0, 1024).unwrap();
    assert_eq!((blank[0], &blank[380..384], blank.iter().filter(|it| **it != 0).count()), (7, &[1, 0, 0, 0][..], 2));
    host.write(1, 0, &[0; 512]);
    assert_eq!(host.run(1, cmd(0x7e, 2)).status, 0x001);
    let header = read(&mut host, 7, CREATE, 0, 512).unwrap();
    host.write(1, 0, &[0; 512]);
    host.reset();
    // None of these captures anything.
    assert_eq!([read(&mut host, 7, CREATE, 4, 512), read(&mut host, 7, CREATE, 0, 516)], [Err(0x002), Err(0x002)]);
    assert_eq!(host.run(0, get_log(7, 512).dw(10, 127 << 16 | CREATE | 7)).status, 0x004);
    assert_eq!((read(&mut host, 7, 0, 0, 512).unwrap(), header[381]), (header.clone(), 1));
    let captured = data(&mut host, &header);
    assert_eq!(
        (&captured["version"], &captured["writes"], &captured["errors"][0]["opcode"]),
        (&json!(1), &json!(1), &json!(0x7e))
    );
    assert_eq!(read(&mut host, 7, 0, 1 << 40, 512), Ok(vec![0; 512]));

    let header = read(&mut host, 7, CREATE, 0, 512).unwrap();
    assert_eq!((header[381], &data(&mut host, &header)["writes"]), (2, &json!(2)));
}

#[test]
fn a_critical_warning_is_captured_and_announced_and_kept_until_it_is_released() {
    let (server, mut host) = start("telemetry = true");
    let request = listen(&mut host, 1 << 10);
    must(&server, "health c0 --spare 1");
    assert_eq!(host.wait(0, request).result, 0x08_0202);
    must(&server, "health c0 --temperature 400");
    let header = read(&mut host, 8, RETAIN, 0, 512).unwrap();
    assert_eq!((header[0], &header[380..405]), (8, &b"\0\x01\x01\x01critical warning 01h\0"[..]));
    assert_eq!(data(&mut host, &header)["critical_warning"], 1);
    assert_eq!(read(&mut host, 7, 0, 0, 512).unwrap()[382..384], [1, 1]);
    assert_eq!(read(&mut host, 8, 0, 0, 512).unwrap(), header);
    let released = read(&mut host, 8, 0, 0, 512).unwrap();
    assert_eq!((&released[8..14], &released[382..384]), (&[0; 6][..], &[0, 1][..]));
    assert_eq!(read(&mut Host::ready(&server, "c1"), 8, 0, 0, 512).unwrap()[382..384], [0, 0]);
}

#[test]
fn a_fatal_error_can_be_read_after_the_reset_that_it_needs() {
    let (server, mut host) = start("telemetry = true");
    must(&server, "fault add --opcode flush --fatal");
    host.submit(1, cmd(0x00, 1));
    eventually("the fatal status", || (host.csts() & 2 != 0).then_some(()));
    host.reset();
    let request = listen(&mut host, 1 << 10);
    assert_eq!(host.wait(0, request).result, 0x08_0202);
    let header = read(&mut host, 8, RETAIN, 0, 512).unwrap();
    assert!(header[382] == 1 && header[384..].starts_with(b"fatal: injected by fault 1\0"));
}
