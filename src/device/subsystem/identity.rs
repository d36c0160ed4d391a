//! The names that tell one subsystem and its namespaces from any other, restart after restart.

use crate::topology::Settings;
use uuid::Uuid;

pub struct Identity {
    pub nqn: String,
    pub serial: String,
    root: Uuid,
}

impl Identity {
    /// Everything derives from the NQN or the serial number where one is given, else from `seed`.
    pub fn new(settings: &Settings, seed: &[u8]) -> Self {
        let given = settings.nqn.as_ref().or(settings.serial.as_ref());
        let root = Uuid::new_v5(&Uuid::NAMESPACE_OID, given.map_or(seed, |name| name.as_bytes()));
        Self {
            nqn: settings.nqn.clone().unwrap_or(format!("nqn.2014-08.org.nvmexpress:uuid:{root}")),
            serial: settings.serial.clone().unwrap_or(format!("NVR{:012X}", root.as_u128() >> 80)),
            root,
        }
    }

    /// `lives` counts the namespaces that had this NSID before, so that a new one is not mistaken for them.
    pub fn namespace(&self, nsid: u32, lives: u64) -> [u8; 16] {
        Uuid::new_v5(&self.root, format!("{nsid}/{lives}").as_bytes()).into_bytes()
    }
}
