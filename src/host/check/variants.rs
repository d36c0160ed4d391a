//! The ways to ask for a copy between two formats, and what the specification makes of each (NVM §3.3.2.4.2).

use crate::host::driver::{Conversion, Namespace};
use crate::spec::Status;
use crate::spec::protection::Guard;
use crate::spec::status::{INCOMPATIBLE_NAMESPACE_OR_FORMAT, INVALID_FIELD, INVALID_NAMESPACE_OR_FORMAT};

/// What must become of a copy, where reach allows it.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    /// It is made, and neither end has protection information.
    Plain,
    /// It is made, and this is done to the protection information.
    Passed,
    Replaced,
    Inserted,
    Stripped,
    /// It is refused, as the formats do not go together.
    Mismatched,
    /// It is refused, as the PRACT bits are not those that the formats need.
    WrongAction,
    /// Between memory and blocks with metadata, we hold a device to nothing but not losing the data.
    Unspecified,
}

impl Outcome {
    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Mismatched | Self::WrongAction)
    }
}

#[derive(Clone)]
pub struct Variant {
    /// PRACT for the source, and for the destination.
    pub acts: [bool; 2],
    pub outcome: Outcome,
    /// A status for each rule that it breaks. The specification gives the rules no order.
    pub refusals: Vec<Status>,
}

impl Variant {
    /// Each setting of PRACT at the ends that have protection.
    pub fn all(from: &Namespace, to: &Namespace) -> Vec<Self> {
        let choices = |end: &Namespace| if end.format.protection.is_some() { &[false, true][..] } else { &[false] };
        let settings = choices(from).iter().flat_map(|&read| choices(to).iter().map(move |&write| [read, write]));
        settings.map(|acts| Self::new(from, to, acts)).collect()
    }

    fn new(from: &Namespace, to: &Namespace, acts: [bool; 2]) -> Self {
        let mut refusals = Vec::new();
        let outcome = match (Conversion::between(from.block_format(), to.block_format()), acts) {
            (Err(_), _) if from.block_format().and(to.block_format()).is_none() => Outcome::Unspecified,
            (Ok(Conversion::Unprotected), _) => Outcome::Plain,
            (Ok(Conversion::Matching), [false, false]) => Outcome::Passed,
            (Ok(Conversion::Matching), [true, true]) => Outcome::Replaced,
            (Ok(Conversion::Matching), _) => Outcome::WrongAction,
            (Ok(Conversion::Insert), [_, true]) => Outcome::Inserted,
            (Ok(Conversion::Strip), [true, _]) => Outcome::Stripped,
            (conversion, _) => {
                refusals.push(INCOMPATIBLE_NAMESPACE_OR_FORMAT);
                if conversion.is_ok() { Outcome::WrongAction } else { Outcome::Mismatched }
            }
        };
        if let (Some(read), Some(write)) = (from.format.guard(), to.format.guard()) {
            refusals.extend((acts[0] != acts[1]).then_some(INVALID_FIELD));
            // No descriptor format suits both a 16-bit guard and a wider one.
            refusals.extend(((read == Guard::Crc16) != (write == Guard::Crc16)).then_some(INVALID_NAMESPACE_OR_FORMAT));
        }
        Self { acts, outcome, refusals }
    }

    /// How a message tells it from the pair's other variants.
    pub fn suffix(&self) -> &'static str {
        match self.acts {
            [false, false] => "",
            [true, false] => " with PRACT in PRINFOR",
            [false, true] => " with PRACT in PRINFOW",
            [true, true] => " with PRACT in PRINFOR and PRINFOW",
        }
    }
}
