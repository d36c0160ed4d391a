//! Configuration space and function resets.

use crate::support::*;

#[test]
fn the_header_describes_an_nvme_function() {
    let server = Server::start(MULTIPATH);
    for (name, interface) in [("c0", 2), ("manager", 3)] {
        let space = Client::connect(&server.socket(name)).try_read(CONFIG, 0, 4096).unwrap();
        assert_eq!(u32_at(&space, 4), 0x0010_0000, "Command is clear, and Status has a capability list");
        assert_eq!(space[9..12], [interface, 0x08, 0x01], "the class code");
        assert_eq!((space[0x0e], space[0x3d]), (0, 1), "a type 0 header, and INTA");
        assert_eq!(space[256..], [0; 3840], "no extended capabilities");
    }
}

#[test]
fn writing_ones_sizes_the_bars_and_spares_what_is_read_only() {
    let server = Server::start(RAM);
    let mut client = Client::connect(&server.socket("c0"));
    let before = client.try_read(CONFIG, 0, 64).unwrap();
    assert_eq!(client.try_write(CONFIG, 0, &[0xff; 64]), 0);
    let after = client.try_read(CONFIG, 0, 64).unwrap();
    assert_eq!(after[0x10..0x28], dwords(&[0xffff_c004, u32::MAX, 0, 0, 0, 0]), "16 KiB of 64-bit memory");
    assert_eq!(u16_at(&after, 4), 0x0546);
    for fixed in [0..4, 6..12, 0x0d..0x10, 0x28..0x3c, 0x3d..0x40] {
        assert_eq!(after[fixed.clone()], before[fixed]);
    }
}

#[test]
fn the_capabilities_are_power_management_express_and_msix() {
    let server = Server::start(RAM);
    let mut client = Client::connect(&server.socket("c0"));
    let [(0x01, power), (0x10, express), (0x11, msix)] = capabilities(&mut client)[..] else { panic!("wrong list") };
    assert!(power >= 0x40 && express >= power + 8 && msix >= express + 0x3c, "they overlap");
    assert_eq!(client.read32(CONFIG, express) >> 16 & 0xff, 0x02, "an endpoint, version 2");
    assert_eq!(client.read32(CONFIG, express + 4) >> 28 & 1, 1, "Function Level Reset");
    assert_eq!(client.read32(CONFIG, msix) >> 16, 64, "65 vectors, disabled");
    assert_eq!([4, 8].map(|it| client.read32(CONFIG, msix + it)), [0x2000, 0x3000]);
    // D1 and D2 are not offered, so a write of either is discarded.
    for (written, state) in [(1, 0), (3, 3), (2, 3), (0, 0)] {
        client.write32(CONFIG, power + 4, written);
        assert_eq!(client.read32(CONFIG, power + 4) & 3, state);
    }
}

#[test]
fn the_controller_comes_back_from_d3hot_as_it_was() {
    let (_server, mut host) = start(RAM, &[]);
    let control = capability(&mut host.client, 0x01) + 4;
    assert_eq!(host.client.read32(CONFIG, control) >> 3 & 1, 1, "No_Soft_Reset");
    [3, 0].into_iter().for_each(|state| host.client.write32(CONFIG, control, state));
    assert_works(&mut host);
}

#[test]
fn a_function_reset_restores_every_register_and_keeps_mappings_and_data() {
    let resets: [fn(&mut Client); 2] = [function_level_reset, |it| assert_eq!(it.call(13, &[], &[]).errno, 0)];
    let server = Server::start(RAM);
    for (seed, reset) in (0..).zip(resets) {
        let registers = |it: &mut Client| [it.try_read(CONFIG, 0, 256).unwrap(), it.try_read(BAR0, 0, 0x4000).unwrap()];
        let fresh = registers(&mut Client::connect(&server.socket("c0")));
        let mut host = Host::ready(&server, "c0");
        let _irq = Irq::msix(&mut host.client, 0);
        host.client.write32(CONFIG, 0x10, 0xfebf_0000);
        [(0x0c, 1), (0x2010, 0xfee0_0000), (0x201c, 1)]
            .into_iter()
            .for_each(|it| host.client.write32(BAR0, it.0, it.1));
        host.write(1, 0, &pattern(seed, 512));
        reset(&mut host.client);
        assert!(registers(&mut host.client) == fresh);
        host.client.write32(CONFIG, 4, 6);
        host.reset();
        assert_eq!(host.read(1, 0, 512), pattern(seed, 512));
    }
}

#[test]
fn a_function_level_reset_spares_the_links_settings_and_the_clients_reset_does_not() {
    let server = Server::start(RAM);
    let mut client = Client::connect(&server.socket("c0"));
    let link_control = capability(&mut client, 0x10) + 0x10;
    client.write32(CONFIG, link_control, 0xc8);
    function_level_reset(&mut client);
    assert_eq!(client.read32(CONFIG, link_control) & 0xffff, 0xc8);
    assert_eq!(client.call(13, &[], &[]).errno, 0);
    assert_eq!(client.read32(CONFIG, link_control) & 0xffff, 0);
}

#[test]
fn without_msix_neither_the_guest_nor_the_client_is_offered_it() {
    let server = Server::start(&basic_with("msix = false"));
    let mut client = Client::connect(&server.socket("c0"));
    assert!(capabilities(&mut client).iter().map(|it| it.0).eq([0x01, 0x10]));
    let counts = [0, 2].map(|index| u32_at(&client.call(7, &dwords(&[16, 0, index, 0]), &[]).body, 12));
    assert_eq!(counts, [1, 0]);
}
