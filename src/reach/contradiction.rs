//! Finds a pair of groups that one association calls fast to copy between and another does not.

use super::Rule;
use crate::spec::reachability::Characteristics::{self, FastCopy, NoFastCopy};
use foldhash::{HashMap, HashSet};
use std::fmt;
use std::ops::Range;

#[derive(Debug)]
pub struct Contradiction {
    pub groups: (u32, u32),
    pub fast: u32,
    pub slow: u32,
}

impl fmt::Display for Contradiction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { groups: (a, b), fast, slow } = self;
        if a == b {
            write!(f, "group {a} is alone")?;
        } else {
            write!(f, "groups {a} and {b} are together")?;
        }
        write!(f, " in association {fast}, which is fast-copy, and in association {slow}, which is no-fast-copy")
    }
}

/// Sets of groups as bits, so that associations of thousands of groups cost no more than their words.
struct Bits {
    /// Only a group in associations of both kinds can be part of a contradiction.
    suspects: Vec<u32>,
    /// The non-zero words of each association's set of suspects, and by its ID where they are.
    words: Vec<(usize, u64)>,
    places: HashMap<u32, Range<usize>>,
}

impl Bits {
    fn new(rule: &Rule) -> Self {
        let has = |group, kind| rule.holders(group).iter().any(|association| association.characteristics == kind);
        let mut suspects: Vec<u32> =
            rule.groups().filter(|&group| has(group, FastCopy) && has(group, NoFastCopy)).collect();
        suspects.sort_unstable();
        let bits: HashMap<u32, usize> = suspects.iter().copied().zip(0..).collect();
        let (mut words, mut places) = (Vec::<(usize, u64)>::new(), HashMap::default());
        for association in rule.associations().values() {
            let start = words.len();
            for bit in association.groups.iter().filter_map(|group| bits.get(group)) {
                match words[start..].last_mut() {
                    Some((index, word)) if *index == bit / 64 => *word |= 1 << (bit % 64),
                    _ => words.push((bit / 64, 1 << (bit % 64))),
                }
            }
            places.insert(association.id, start..words.len());
        }
        Self { suspects, words, places }
    }
}

impl Rule {
    /// Whether the association with that ID is part of a contradiction. It looks only at those that it shares a group with.
    pub fn is_contradicted(&self, id: u32) -> bool {
        let Some(own) = self.associations().get(&id) else { return false };
        let opposite = match own.characteristics {
            FastCopy => NoFastCopy,
            NoFastCopy => FastCopy,
            Characteristics::Reachable => return false,
        };
        let Some(&busiest) = own.groups.iter().max_by_key(|group| self.holders(**group).len()) else { return false };
        if own.groups.len() == 1 {
            return self.joining(busiest, busiest).any(|other| other.characteristics == opposite);
        }
        // One that has two of its groups is met twice, or else once and has the busiest too.
        let (mut met, of_busiest) = (HashSet::default(), self.holders(busiest));
        let others = own.groups.iter().filter(|group| **group != busiest).flat_map(|group| self.holders(*group));
        others.filter(|other| other.characteristics == opposite).any(|other| {
            !met.insert(other.id) || of_busiest.binary_search_by_key(&other.id, |holder| holder.id).is_ok()
        })
    }

    pub fn contradiction(&self) -> Option<Contradiction> {
        let Bits { suspects, words, places } = Bits::new(self);
        let mut fast = vec![0u64; suspects.len().div_ceil(64)];
        for (own, &group) in suspects.iter().enumerate() {
            if let Some(found) = self.contradiction_in(group, group) {
                return Some(found);
            }
            let partners = |kind: Characteristics| {
                self.holders(group)
                    .iter()
                    .filter(move |holder| holder.characteristics == kind)
                    .flat_map(|holder| &words[places[&holder.id].clone()])
            };
            fast.fill(0);
            for &(index, word) in partners(FastCopy) {
                fast[index] |= word;
            }
            fast[own / 64] &= !(1 << (own % 64));
            if let Some(&(index, word)) = partners(NoFastCopy).find(|&&(index, word)| fast[index] & word != 0) {
                let other = suspects[index * 64 + (fast[index] & word).trailing_zeros() as usize];
                return self.contradiction_in(group, other);
            }
        }
        None
    }

    fn contradiction_in(&self, a: u32, b: u32) -> Option<Contradiction> {
        let find = |kind| self.joining(a, b).find(|association| association.characteristics == kind);
        Some(Contradiction { groups: (a, b), fast: find(FastCopy)?.id, slow: find(NoFastCopy)?.id })
    }
}
