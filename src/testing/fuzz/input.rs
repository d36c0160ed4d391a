//! Reads choices from a fuzzer's bytes. Past their end it reads zeros, which make the plainest choice.

use crate::spec::prefix;

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// At most `length` bytes.
    pub fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(length.min(self.0.len()));
        self.0 = rest;
        taken
    }

    pub fn byte(&mut self) -> u8 {
        prefix(self.take(1))
    }

    pub fn word(&mut self) -> u16 {
        prefix(self.take(2))
    }

    pub fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// From two bytes: a small number, or one near a power of two.
    pub fn number(&mut self) -> u64 {
        let (shape, low) = (self.byte(), u64::from(self.byte()));
        match shape {
            0..64 => low % 8,
            64..96 => low,
            96..112 => !low,
            112..128 => !low << 12,
            128..192 => low << (shape % 64),
            _ => (1u64 << (shape % 64)).wrapping_add(low % 16).wrapping_sub(8),
        }
    }

    /// Overwrites a few bytes of a sound structure with a number.
    pub fn spoil(&mut self, bytes: &mut [u8]) {
        let (at, width, value) = (usize::from(self.word()), self.pick(&[4, 1, 2, 8]), self.number());
        let at = at % bytes.len().max(1) / width * width;
        for (byte, new) in bytes[at..].iter_mut().zip(&value.to_le_bytes()[..width]) {
            *byte = *new;
        }
    }
}
