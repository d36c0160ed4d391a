//! The control protocol from inside a guest, over the vendor-specific commands C1h and C2h.

use crate::support::*;

const STATUS: &[u8] = br#"{"verb": "status"}"#;

fn start_with_control(topology: &str) -> (Server, Host) {
    let server = Server::with(topology, &["--guest-control"]);
    let host = Host::ready(&server, "c0");
    (server, host)
}

/// Sends up to `length` bytes of the request from `offset`. The last piece gives the reply's length.
fn send(host: &mut Host, tag: u32, request: &[u8], offset: usize, length: usize) -> Result<u32, u16> {
    let command = cmd(0xc1, 0).dw(10, length as u32 / 4).dw(12, offset as u32).dw(13, request.len() as u32);
    host.admin_with(command.dw(15, tag), &padded(&request[offset..], length))
}

fn receive(host: &mut Host, tag: u32, offset: usize, length: usize) -> Result<Vec<u8>, u16> {
    host.fetch(0, cmd(0xc2, 0).dw(10, length as u32 / 4).dw(12, offset as u32).dw(15, tag), length)
}

/// One exchange, in pieces of that size.
fn ask(host: &mut Host, request: &Value, piece: usize) -> Value {
    let request = request.to_string().into_bytes();
    let results: Vec<u32> =
        (0..request.len()).step_by(piece).map(|at| send(host, 1, &request, at, piece).unwrap()).collect();
    let (&length, earlier) = results.split_last().unwrap();
    assert!(earlier.iter().all(|it| *it == 0));
    let reply: Vec<u8> =
        (0..length as usize).step_by(piece).flat_map(|at| receive(host, 1, at, piece).unwrap()).collect();
    serde_json::from_slice(&reply[..length as usize]).unwrap()
}

#[test]
fn it_is_off_and_not_advertised_unless_asked_for() {
    for (on, (_server, mut host)) in [(0, start(BASIC)), (1, start_with_control(BASIC))] {
        let (id, effects) = (host.identify(0x01, 0, 0).unwrap(), host.log(0x05, 4096).unwrap());
        assert_eq!(id[3072..3080], *b"nvreach\0");
        assert_eq!([id[264], id[3080], effects[4 * 0xc1] & 1, effects[4 * 0xc2] & 1], [on; 4]);
        let statuses = [send(&mut host, 1, STATUS, 0, 64).err(), receive(&mut host, 1, 0, 64).err()];
        assert_eq!(statuses, [(on == 0).then_some(0x001); 2]);
    }
}

#[test]
fn requests_and_replies_travel_in_pieces_of_any_size() {
    let (server, mut host) = start_with_control(BASIC);
    for (group, piece) in [(2, 4), (3, 36), (4, 16_384)] {
        assert_eq!(ask(&mut host, &json!({"verb": "move", "nsid": 30, "group": group}), piece)["ok"], true);
        assert_eq!(host.group_of(30), group);
        assert_eq!(ask(&mut host, &json!({"verb": "status"}), piece), status(&server));
    }
    assert_eq!(ask(&mut host, &json!({"verb": "apply", "topology": BASIC}), 512)["ok"], true);
    assert_eq!(host.group_of(30), 1);
}

#[test]
fn tags_keep_exchanges_apart() {
    let (_server, mut host) = start_with_control(BASIC);
    let requests = [(1, br#"{"verb": "delete", "nsid": 30}"#), (2, br#"{"verb": "delete", "nsid": 99}"#)];
    assert_eq!(requests.map(|(tag, request)| send(&mut host, tag, request, 0, 28)), [Ok(0); 2]);
    let lengths = requests.map(|(tag, request)| send(&mut host, tag, request, 28, 4).unwrap());
    for (tag, ok) in [(2, false), (1, true)] {
        let reply = receive(&mut host, tag, 0, 512).unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&reply[..lengths[tag as usize - 1] as usize]).unwrap()["ok"], ok);
        assert_eq!(receive(&mut host, tag, 0, 512), Err(0x00c), "a reply is fetched once");
    }
}

#[test]
fn a_refused_fetch_loses_neither_request_nor_reply() {
    let (_server, mut host) = start_with_control(BASIC);
    assert_eq!(send(&mut host, 1, STATUS, 0, 8), Ok(0));
    assert_eq!(receive(&mut host, 1, 0, 4), Err(0x00c));
    let length = send(&mut host, 1, STATUS, 8, 64).unwrap();
    assert_eq!(receive(&mut host, 1, length as usize + 1, 4), Err(0x002));
    assert_eq!(receive(&mut host, 1, 0, 256 << 10), Err(0x002), "past MDTS");
    assert_eq!(receive(&mut host, 1, 0, 4).unwrap()[0], b'{');
}

#[test]
fn pieces_out_of_order_or_past_a_limit_are_refused() {
    let (_server, mut host) = start_with_control(BASIC);
    assert_eq!(send(&mut host, 1, STATUS, 4, 4), Err(0x00c));
    assert_eq!(send(&mut host, 1, STATUS, 0, 256 << 10), Err(0x002));
    assert_eq!(host.admin_with(cmd(0xc1, 0).dw(10, 1).dw(13, ALL), &[0; 4]), Err(0x002));
    for tag in 0..=64 {
        send(&mut host, tag, STATUS, 0, 4).unwrap();
    }
    assert_eq!([1, 0].map(|tag| send(&mut host, tag, STATUS, 4, 4)), [Ok(0), Err(0x00c)], "the oldest is forgotten");
    host.reset();
    assert_eq!(send(&mut host, 64, STATUS, 4, 4), Err(0x00c));
}

#[test]
fn a_guest_cannot_name_a_host_path() {
    let (server, mut host) = start_with_control(BASIC);
    let image = server.path("new.img");
    for file in [image.to_str().unwrap(), "new.img"] {
        let topology = format!("namespace = [{{id = 1, group = 1, size = 512, file = '{file}'}}]");
        let applying = json!({"verb": "apply", "topology": topology, "directory": server.dir.path()});
        assert_fails(&ask(&mut host, &applying, 4096), "invalid", "no host path");
        let creating = json!({"verb": "create", "nsid": 1, "group": 1, "size": 512, "file": file});
        assert_fails(&ask(&mut host, &creating, 4096), "invalid", "file");
    }
    assert!(!image.exists());
}

#[test]
fn a_guest_learns_no_host_path() {
    let (server, mut host) = start_with_control("namespace = [{id = 1, group = 1, size = 512, file = 'secret.img'}]");
    assert!(status(&server).to_string().contains("secret.img"));
    for (request, ok) in [
        (json!({"verb": "status"}), true),
        (json!({"verb": "apply", "topology": "namespace = [{id = 1, group = 1, size = 512}]"}), false),
        (json!({"verb": "apply", "topology": ""}), false),
        (json!({"verb": "create", "nsid": 1, "group": 1, "size": 512}), false),
        (json!({"verb": "delete", "nsid": 1}), true),
    ] {
        let reply = ask(&mut host, &request, 4096);
        assert!(reply["ok"] == ok && !reply.to_string().contains("secret"), "{request} gave {reply}");
    }
}

#[test]
fn a_guest_cannot_outgrow_the_capacity() {
    let (server, mut host) = start_with_control("");
    let capacity = status(&server)["capacity"].clone();
    for request in [
        json!({"verb": "create", "nsid": 1, "group": 1, "size": "2GiB"}),
        json!({"verb": "apply", "topology": "namespace = [{id = 1, group = 1, size = '2GiB'}]"}),
        json!({"verb": "apply", "topology": "subsystem = {capacity = '1TiB'}"}),
    ] {
        assert_fails(&ask(&mut host, &request, 4096), "refused", "capacity");
    }
    assert_eq!(status(&server)["capacity"], capacity);
}
