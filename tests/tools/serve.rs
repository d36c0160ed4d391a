//! What `serve` prints for each kind of client.

use crate::support::*;
use std::io::Read;
use std::process::{Command, Stdio};

const RUN_DIR: &str = r#"a, 'b' "c" <&> $(d)"#;

/// Also gives the value that QEMU's `-device` must get for each controller.
fn printed(options: &[&str]) -> (String, Vec<Value>) {
    let dir = folder(MULTIPATH);
    let mut command = nvreach();
    command.current_dir(&dir).args(["serve", "t.toml", "--run-dir", RUN_DIR]).args(options);
    let mut server = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut text = vec![0; 4096];
    let length = server.stdout.take().unwrap().read(&mut text).unwrap();
    server.kill().unwrap();
    server.wait().unwrap();
    let devices = ["c0", "c1", "manager"].map(|name| {
        let path = dir.path().canonicalize().unwrap().join(RUN_DIR).join(name).join("cntrl");
        json!({"driver": "vfio-user-pci", "socket": {"type": "unix", "path": path}, "x-no-posted-writes": true})
    });
    (String::from_utf8(text[..length].into()).unwrap(), devices.into())
}

/// What a shell makes of the text.
fn words(text: &str) -> Vec<String> {
    let (_, out, _) = output(Command::new("sh").args(["-c", &format!("printf '%s\\0' {text}")]));
    out.split_terminator('\0').map(String::from).collect()
}

#[track_caller]
fn devices(arguments: &[String]) -> Vec<Value> {
    assert!(arguments.iter().step_by(2).all(|option| option == "-device"), "{arguments:?}");
    arguments.iter().skip(1).step_by(2).map(|value| serde_json::from_str(value).unwrap()).collect()
}

#[test]
fn by_default_it_is_the_ram_the_machine_and_the_devices() {
    let (text, expected) = printed(&[]);
    let first = "-object memory-backend-memfd,id=ram,size=1G,share=on -machine q35,memory-backend=ram \\\n";
    assert!(text.starts_with(first), "{text}");
    assert_eq!(devices(&words(&text)[4..]), expected);
}

#[test]
fn the_devices_alone_are_one_line() {
    let (text, expected) = printed(&["--print", "device"]);
    assert_eq!((text.lines().count(), devices(&words(&text))), (1, expected));
}

#[test]
fn virtme_ngs_option_passes_through_two_shells() {
    let (text, expected) = printed(&["--print", "virtme-ng"]);
    let [option] = &words(&text)[..] else { panic!("{text}") };
    assert_eq!(devices(&words(option.strip_prefix("--qemu-opts=").unwrap())), expected);
}

#[test]
fn libvirts_elements_share_the_ram_and_keep_paths_text() {
    let (text, expected) = printed(&["--print", "libvirt"]);
    let domain = format!("<domain>{text}</domain>");
    let document = roxmltree::Document::parse(&domain).unwrap();
    let values = |tag: roxmltree::ExpandedName, attribute| -> Vec<String> {
        let elements = document.descendants().filter(|node| node.has_tag_name(tag));
        elements.map(|element| element.attribute(attribute).unwrap().into()).collect()
    };
    assert_eq!(devices(&values(("http://libvirt.org/schemas/domain/qemu/1.0", "arg").into(), "value")), expected);
    assert_eq!([values("source".into(), "type"), values("access".into(), "mode")], [["memfd"], ["shared"]]);
}
