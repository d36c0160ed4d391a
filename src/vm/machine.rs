//! The emulated machine around the controllers, as QEMU's arguments. `launch.sh` has the board and its serial ports.

use super::arch::Arch;
use super::host_files::{Export, MOST_SHARES};
use crate::util::files::{self, Made};
use anyhow::{Context, Result, bail};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

/// The root bus has 32 slots. QEMU fills it from the bottom, and devices that come in numbers share slots from
/// these on, eight functions to a slot.
const CONTROLLER_SLOTS: usize = 16;
const SHARE_SLOTS: usize = 24;
/// For the management endpoint's serial card. Slot 31 is the board's.
const MANAGEMENT_SLOT: usize = 30;
/// A device with no state to save, no driver and no I/O ports. `saving.sh` knows it by its IDs.
const STAND_IN: &str = "edu";
const _: () = assert!(SHARE_SLOTS + (MOST_SHARES + 1).div_ceil(8) <= MANAGEMENT_SLOT);

#[derive(clap::Args)]
pub struct Machine {
    /// The guest's architecture
    #[arg(long, value_enum, default_value_t = Arch::X86_64)]
    pub arch: Arch,
    /// The guest's processors
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    cpus: u8,
    /// The guest's RAM
    #[arg(long, value_name = "SIZE", value_parser = crate::util::value::size, default_value = "1GiB")]
    pub(super) memory: u64,
    /// Put each controller behind a PCIe root port with a hot-plug slot
    #[arg(long)]
    pub(super) hotplug: bool,
    /// Put the controllers behind a virtual IOMMU
    #[arg(long)]
    pub(super) iommu: bool,
    /// One more argument for QEMU, placed before the device's
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    pub(super) qemu_arg: Vec<OsString>,
}

/// What is plugged into the machine.
pub(super) struct Plugs<'a> {
    pub controllers: &'a [PathBuf],
    /// It stands for a socket's path, and QEMU must inherit it.
    pub management: Option<BorrowedFd<'a>>,
    pub exports: &'a [Export],
    /// For a guest that is to be saved, which QEMU cannot do with any of these: only their places are made.
    pub are_absent: bool,
}

impl Machine {
    pub(super) fn ram_size(&self) -> u64 {
        self.memory.next_multiple_of(1 << 20)
    }

    /// For `launch.sh`. Without a file for its `ram`, QEMU makes one.
    pub(super) fn qemu_arguments(&self, ram: Option<&Path>, plugs: &Plugs) -> Vec<OsString> {
        let &Plugs { controllers, management, exports, are_absent } = plugs;
        let option = |name: &str, value: OsString| [name.into(), value];
        let mut backend = OsString::from(ram.map_or("memory-backend-memfd", |_| "memory-backend-file,mem-path="));
        backend.extend(ram.map(|path| escape_commas(path.as_os_str())));
        backend.push(format!(",id=ram,size={}M,share=on", self.ram_size() >> 20));
        let mut arguments = Vec::from(option("-object", backend));
        arguments.extend(option("-smp", self.cpus.to_string().into()));
        if self.iommu {
            // Only these tell QEMU of each new mapping, which it must pass on to the server. Arm's SMMU does not.
            let device = if self.arch == Arch::X86_64 { "intel-iommu,caching-mode=on" } else { "virtio-iommu-pci" };
            arguments.extend(option("-device", device.into()));
        }
        if self.hotplug && self.arch == Arch::X86_64 {
            // Leaves the slots to the kernel's own PCIe driver, as on most servers, and not to ACPI.
            arguments.extend(option("-global", "ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off".into()));
        }
        arguments.extend_from_slice(&self.qemu_arg);
        // A port gets its power, and a slot its IOMMU, only if the firmware sees a device there.
        let has_places = !are_absent || self.hotplug || self.iommu;
        for (index, socket) in controllers.iter().enumerate().filter(|_| has_places) {
            let place = if self.hotplug {
                let (address, slot) = (address(CONTROLLER_SLOTS, index), index + 1);
                let port = format!("pcie-root-port,id=port{index},slot={slot},addr={address},multifunction=on");
                // Sixteen ports would use up the I/O space, of which NVMe needs none.
                arguments.extend(option("-device", (port + ",io-reserve=0").into()));
                format!(r#","id":"nvme{index}","bus":"port{index}""#)
            } else {
                place_on_root_bus(index, controllers.len())
            };
            let device =
                if are_absent { format!(r#"{{"driver":"{STAND_IN}"{place}}}"#) } else { controller(socket, &place) };
            arguments.extend(option("-device", device.into()));
        }
        for (index, Export { tag, socket, .. }) in exports.iter().enumerate() {
            let mut chardev = OsString::from(format!("socket,id=fs-{tag},path="));
            chardev.push(escape_commas(socket.as_os_str()));
            let address = address(SHARE_SLOTS, index);
            let device = format!("vhost-user-fs-pci,chardev=fs-{tag},tag={tag},addr={address},multifunction=on");
            arguments.extend([option("-chardev", chardev), option("-device", device.into())].concat());
        }
        if let Some(socket) = management {
            let kind =
                if are_absent { "null".into() } else { format!("socket,path=/proc/self/fd/{}", socket.as_raw_fd()) };
            let chardev = kind + ",id=management";
            arguments.extend(option("-chardev", chardev.into()));
            // The four ports of a PC are taken, and the first on Arm's card is free.
            arguments.extend(match self.arch {
                Arch::X86_64 => {
                    option("-device", format!("pci-serial,chardev=management,addr={MANAGEMENT_SLOT:x}").into())
                }
                Arch::Aarch64 => option("-global", "pci-serial-4x.chardev1=management".into()),
            });
        }
        arguments
    }

    pub(super) fn management_port(&self) -> &'static str {
        if self.arch == Arch::X86_64 { "/dev/ttyS4" } else { "/dev/ttyS0" }
    }

    /// What the kernel must be told to use this machine.
    pub(super) fn kernel_arguments(&self, has_management: bool) -> Vec<&'static str> {
        // With an early console, even a kernel that dies in its first steps says why.
        if self.arch == Arch::Aarch64 {
            return vec!["console=ttyAMA0", "earlycon"];
        }
        let wanted = [self.iommu.then_some("intel_iommu=on"), has_management.then_some("8250.nr_uarts=5")];
        ["console=ttyS0", "earlycon=uart8250,io,0x3f8", "no_timer_check"]
            .into_iter()
            .chain(wanted.into_iter().flatten())
            .collect()
    }
}

fn address(first_slot: usize, index: usize) -> String {
    format!("{:x}.{}", first_slot + index / 8, index % 8)
}

pub(super) fn escape_commas(value: &OsStr) -> OsString {
    OsString::from_vec(value.as_bytes().split(|byte| *byte == b',').collect::<Vec<_>>().join(&b",,"[..]))
}

/// The value of QEMU's `-device` for controller `index` of `count`, on the root bus.
pub fn device_argument(socket: &Path, index: usize, count: usize) -> String {
    controller(socket, &place_on_root_bus(index, count))
}

fn place_on_root_bus(index: usize, count: usize) -> String {
    let shared_slot = format!(r#","addr":"{}","multifunction":true"#, address(CONTROLLER_SLOTS, index));
    if count > 16 { shared_slot } else { String::new() }
}

fn controller(socket: &Path, place: &str) -> String {
    let path = serde_json::Value::from(socket.to_string_lossy());
    // INTx needs each doorbell write answered before the guest goes on. QEMU turns the doorbells'
    // mapping off and on, so a mapped write could overtake a posted one; and a posted head would
    // come too late to take back the signal for the entries that it consumes.
    format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}},"x-no-posted-writes":true{place}}}"#)
}

/// The socket on which QEMU waits for gdb. It is made here, so that only its owner can use it and QEMU replaces
/// no file. It is removed when this is dropped.
pub struct Debugger {
    pub path: PathBuf,
    listener: UnixListener,
    _made: Made,
}

impl Debugger {
    pub fn listen(path: PathBuf) -> Result<Self> {
        let name = format!("--gdb {}", path.display());
        // A socket that is there is not tried to see whether it is dead, as that would stop another run's guest.
        let (listener, _made) = match files::listen(&path) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => bail!("{name}: it exists; name a new socket"),
            outcome => outcome.context(name)?,
        };
        Ok(Self { path, listener, _made })
    }

    /// For a QEMU that inherits the descriptor.
    pub(super) fn qemu_arguments(&self) -> [OsString; 5] {
        let chardev = format!("socket,id=gdb,fd={},server=on,wait=off", self.listener.as_raw_fd());
        ["-chardev", &chardev, "-gdb", "chardev:gdb", "-S"].map(OsString::from)
    }
}

impl AsFd for Debugger {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}
