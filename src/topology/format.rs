//! How a block namespace lays its blocks out.

/// An LBA format. It is what turns blocks into bytes, and a Copy needs the same one at both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockFormat {
    /// The block size, as a power of two.
    shift: u8,
}

impl BlockFormat {
    /// By format index. The first is the default.
    pub const ALL: [Self; 2] = [Self { shift: 9 }, Self { shift: 12 }];

    pub fn with_block_size(bytes: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|format| format.block_size() == u64::from(bytes))
    }

    pub fn index(self) -> usize {
        Self::ALL.iter().position(|format| *format == self).unwrap_or_default()
    }

    /// LBADS, as Identify reports it.
    pub fn block_shift(self) -> u8 {
        self.shift
    }

    #[inline]
    pub fn block_size(self) -> u64 {
        1 << self.shift
    }

    /// The bytes that so many blocks take, which is also where the block with that number starts.
    /// It wraps for a number that is far outside any namespace.
    #[inline]
    pub fn bytes(self, blocks: u64) -> u64 {
        blocks << self.shift
    }

    /// The whole blocks in so many bytes, which is also the block that holds the byte at that offset.
    #[inline]
    pub fn blocks(self, bytes: u64) -> u64 {
        bytes >> self.shift
    }
}

impl Default for BlockFormat {
    fn default() -> Self {
        Self::ALL[0]
    }
}
