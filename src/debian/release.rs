//! A suite's `InRelease` file: Debian's signature, and the checksums that it vouches for.

use anyhow::{Context, Result, ensure};
use deb822_fast::Paragraph;
use pgp::composed::{CleartextSignedMessage, Deserializable, SignedPublicKey};

/// The Debian archive's automatic signing keys, from the package debian-archive-keyring. A suite is signed with the keys
/// of two releases, so these cover Debian 11 to 14. They are built in, as the host's keyring may be old or missing.
const KEYS: [&str; 2] = [include_str!("keys/bookworm.asc"), include_str!("keys/trixie.asc")];

pub struct Release(Paragraph);

impl Release {
    /// Its date is not looked at, so that a snapshot of the archive will do as a mirror.
    pub fn verify(file: &[u8], suite: &str) -> Result<Self> {
        let (message, _) = CleartextSignedMessage::from_armor(file).ok().context("it is not a signed file")?;
        let keys = KEYS.iter().map(|key| Ok(SignedPublicKey::from_string(key)?.0)).collect::<Result<Vec<_>>>()?;
        let mut signers = keys.iter().flat_map(|key| &key.public_subkeys);
        ensure!(signers.any(|key| message.verify(key).is_ok()), "it does not have Debian's signature");
        let fields: Paragraph = message.signed_text().replace("\r\n", "\n").parse()?;
        ensure!(fields.get("Codename") == Some(suite), "it is that of another suite");
        Ok(Self(fields))
    }

    /// The SHA-256 and the size of a file of the suite.
    pub fn file(&self, name: &str) -> Option<(&str, u64)> {
        self.0.get("SHA256")?.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [sum, size, listed] if listed == name => Some((sum, size.parse().ok()?)),
            _ => None,
        })
    }
}
