//! Every feature, with its scope and its persistence from Base Figure 403 and NVM Figure 91. The tests of scopes and of
//! resets go by this table, and fail if the device has a feature that it lacks.

use crate::support::*;

/// Those of every feature and every log.
const KEYS: &str = "block_status = true\nfdp = true\ntimestamp = true\nhost_memory_buffer = '4KiB'\nrotational_media = true\n\
                    management_endpoint = true\nsubsystem_reset = true\nsaved_features = true\nself_test = true\n\
                    telemetry = true\nfirmware_slots = 2";

/// Namespaces 1 and 2 are plain, 3 is zoned and 4 is a compute namespace.
pub fn serve(controllers: usize) -> Server {
    let text = topology(&format!("{FEATURES}\n{KEYS}"), &[PLAIN, PLAIN, ZONED, COMPUTE]);
    Server::start(if controllers == 1 { text.rsplit_once("[[controller]]").unwrap().0 } else { &text })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    Controller,
    Namespace,
    NamespacePerController,
    /// A reclaim unit handle, which is named by a namespace that has it.
    Handle,
    EnduranceGroup,
    Subsystem,
}

pub struct Feature {
    pub id: u32,
    pub scope: Scope,
    pub persists: bool,
    /// Dword 11 of a Get.
    selector: u32,
    /// Dwords 11 and 12 and the data that give it another value than its default. None if it cannot be given one here.
    change: Option<([u32; 2], &'static [u8])>,
}

const fn feature(id: u32, scope: Scope, value: u32, data: &'static [u8]) -> Feature {
    Feature { id, scope, persists: false, selector: 0, change: Some(([value, 0], data)) }
}

const fn fixed(id: u32, scope: Scope) -> Feature {
    Feature { change: None, ..feature(id, scope, 0, &[]) }
}

const ELEMENT: &[u8] = &[1, 0, 1, 0, 1, 0, b'x'];

pub const ALL_FEATURES: [Feature; 26] = {
    use Scope::*;
    [
        feature(0x01, Controller, 1, &[]),
        feature(0x02, Controller, 1, &[]),
        feature(0x04, Controller, 350, &[]),
        feature(0x05, Namespace, 1 << 16 | 7, &[]),
        feature(0x06, Controller, 0, &[]),
        fixed(0x07, Controller),
        feature(0x08, Controller, 0x101, &[]),
        feature(0x09, Controller, 1 << 16, &[]),
        feature(0x0a, Controller, 1, &[]),
        feature(0x0b, Controller, 1 << 8, &[]),
        feature(0x0c, Controller, 1, &[]),
        feature(0x0d, Controller, 1, &[]),
        feature(0x0e, Controller, 0, &[1]),
        fixed(0x15, Controller),
        feature(0x16, Controller, 0, &[1]),
        Feature { persists: true, ..fixed(0x19, Controller) },
        Feature { persists: true, ..feature(0x1a, Subsystem, 1, &[]) },
        Feature { persists: true, selector: 1, ..fixed(0x1d, EnduranceGroup) },
        Feature { selector: 3 << 16, change: Some(([1 << 16, 1], &[0])), ..fixed(0x1e, Handle) },
        feature(0x7d, Controller, 2 << 13, ELEMENT),
        feature(0x7e, Controller, 0, ELEMENT),
        feature(0x7f, NamespacePerController, 0, ELEMENT),
        feature(0x81, Controller, 0, &[1]),
        feature(0x82, Namespace, 2, &[]),
        Feature { persists: true, ..feature(0x83, Namespace, 1, &[]) },
        // Base §8.1.17 has the state Write Protect outlast resets and the power, whatever the figure says.
        Feature { persists: true, ..feature(0x84, Namespace, 1, &[]) },
    ]
};

impl Feature {
    pub fn takes_nsid(&self) -> bool {
        matches!(self.scope, Scope::Namespace | Scope::NamespacePerController | Scope::Handle)
    }

    pub fn can_change(&self) -> bool {
        self.change.is_some()
    }

    /// For namespace 1, if it takes one. Gives the status.
    pub fn set(&self, host: &mut Host, saves: bool) -> u16 {
        self.set_with(host, self.takes_nsid().into(), saves)
    }

    pub fn set_with(&self, host: &mut Host, nsid: u32, saves: bool) -> u16 {
        let ([value, more], data) = self.change.unwrap_or(([self.selector, 0], &[]));
        let mut command = set_feature(self.id | u32::from(saves) << 31, nsid, value).dw(12, more);
        if self.id == 0x0d {
            let (list, page) = (host.memory.alloc(4096), host.memory.alloc(4096));
            host.memory.write(list, &qwords(&[page, 1]));
            command = command.dw(12, 1).qw(13, list).dw(15, 1);
        }
        host.send(0, command, &[data, &vec![0; 4096 - data.len()]].concat()).status
    }

    /// Dword 0 and the data. Of the timestamp, which moves, it gives only where that is from.
    pub fn get(&self, host: &mut Host, nsid: u32) -> Result<Vec<u8>, u16> {
        let command = get_feature(self.id, nsid).dw(11, self.selector);
        let result = host.send(0, command, &[0; 4096]).outcome()?;
        let data = host.fetch(0, command, 4096)?;
        Ok(if self.id == 0x0e { vec![data[6]] } else { [&result.to_le_bytes()[..], &data].concat() })
    }
}
