//! Features 7Dh to 7Fh: what a host says of itself, for a BMC to read (Base §5.2.26.1.30).

use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::spec::admin::EA;
use crate::spec::command::PRP1;
use crate::spec::mi::{MetadataElement, MetadataHeader, element_action};
use crate::spec::status::INVALID_FIELD;
use crate::spec::{PAGE, prefix};
use std::sync::Arc;
use zerocopy::IntoBytes;

#[derive(Clone, Default)]
pub struct HostMetadata {
    pub enhanced: Elements,
    pub controller: Elements,
    /// By NSID, with the UUID of the namespace that it was set for.
    pub namespaces: imbl::OrdMap<u32, ([u8; 16], Elements)>,
}

/// One feature's value, as Get Features gives it. Empty, it reads as a structure with no element.
#[derive(Clone, Default)]
pub struct Elements(pub Arc<[u8]>);

/// Each descriptor with its value.
fn parse(bytes: &[u8]) -> Result<Vec<(MetadataElement, &[u8])>, Refusal> {
    let mut rest = bytes.get(size_of::<MetadataHeader>()..).unwrap_or_default();
    let next = |index| {
        let cut = || refuse!(INVALID_FIELD, PRP1, "metadata element {index} runs past the end of the 4 KiB");
        let head: MetadataElement = prefix(rest.split_off(..size_of::<MetadataElement>()).ok_or_else(cut)?);
        let value = rest.split_off(..usize::from(head.length)).ok_or_else(cut)?;
        let (kind, revision) = (head.kind & MetadataElement::KIND, head.revision & MetadataElement::REVISION);
        ensure!(kind != 0, INVALID_FIELD, PRP1, "metadata element {index} has type 0, which is reserved");
        Ok((MetadataElement { kind, revision, ..head }, value))
    };
    (0..prefix::<MetadataHeader>(bytes).count).map(next).collect()
}

impl Elements {
    /// The value after Set Features with that action and data. Only the enhanced feature may have a type twice.
    pub fn changed(&self, action: u64, given: &[u8], is_enhanced: bool) -> Result<Self, Refusal> {
        let adding = if is_enhanced { element_action::ADD } else { element_action::REPLACE };
        let is_known = [adding, element_action::DELETE].contains(&action);
        ensure!(is_known, INVALID_FIELD, EA, "this feature takes action {adding} to add and 1 to delete, not {action}");
        let mut elements = parse(&self.0)?;
        for (head, value) in parse(given)? {
            let is_other = |(kept, _): &(MetadataElement, &[u8])| kept.kind != head.kind;
            match elements.iter_mut().find(|element| !is_other(element)) {
                _ if action == element_action::DELETE => elements.retain(is_other),
                Some(element) if action == element_action::REPLACE => *element = (head, value),
                _ => elements.push((head, value)),
            }
        }
        let count = u8::try_from(elements.len());
        let count =
            count.map_err(|_| refuse!(INVALID_FIELD, PRP1, "that would make more than 255 metadata elements"))?;
        let mut bytes = MetadataHeader { count, _reserved: 0 }.as_bytes().to_vec();
        for (head, value) in elements {
            bytes.extend([head.as_bytes(), value].concat());
        }
        ensure!(
            bytes.len() <= PAGE,
            INVALID_FIELD,
            PRP1,
            "that would make {} bytes of metadata, past 4 KiB",
            bytes.len()
        );
        Ok(Self(bytes.into()))
    }
}
