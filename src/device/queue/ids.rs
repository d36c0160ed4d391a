//! A set of queue IDs that fits in two registers, as every pass goes over several.

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct QueueIds(u128);

impl QueueIds {
    pub fn insert(&mut self, id: u16) {
        self.0 |= 1 << id;
    }

    pub fn remove(&mut self, id: u16) {
        self.0 &= !(1 << id);
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// From `first` on, and then round to those before it.
    #[inline]
    pub fn iter_from(self, first: u16) -> impl Iterator<Item = u16> {
        Self(self.0.rotate_right(first.into())).iter().map(move |id| (id + first) % u128::BITS as u16)
    }

    pub fn iter(mut self) -> impl Iterator<Item = u16> {
        std::iter::from_fn(move || {
            let id = (self.0 != 0).then(|| self.0.trailing_zeros() as u16)?;
            self.0 &= self.0 - 1;
            Some(id)
        })
    }
}
