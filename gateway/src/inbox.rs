//! What has been read from a connection and not yet dealt with. It always starts at a message.

use bytes::BytesMut;

const LEAST_ROOM: usize = 4 << 10;
/// It grows to this while reads keep filling it, and beyond only for a longer message.
const AMPLE_ROOM: usize = 128 << 10;

#[derive(Default)]
pub struct Inbox {
    /// All initialised, so that a read can go straight in.
    storage: BytesMut,
    len: usize,
    was_filled: bool,
}

impl Inbox {
    pub fn bytes(&self) -> &[u8] {
        &self.storage[..self.len]
    }

    /// Where the next read goes.
    pub fn room(&mut self) -> &mut [u8] {
        let wants_more = std::mem::take(&mut self.was_filled) && self.storage.len() < AMPLE_ROOM;
        if wants_more || self.storage.len() - self.len < LEAST_ROOM / 2 {
            self.storage.resize((self.storage.len() * 2).max(LEAST_ROOM), 0);
        }
        &mut self.storage[self.len..]
    }

    /// Takes in `len` bytes of the room. Returns whether that was all of it.
    pub fn fill(&mut self, len: usize) -> bool {
        self.len += len;
        self.was_filled = self.len == self.storage.len();
        self.was_filled
    }

    /// Adds `len` bytes, for the caller to overwrite.
    pub fn extend(&mut self, len: usize) -> &mut [u8] {
        self.len += len;
        if self.storage.len() < self.len {
            self.storage.resize(self.len, 0);
        }
        &mut self.storage[self.len - len..self.len]
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub fn consume(&mut self, len: usize) {
        if len != 0 {
            self.storage.copy_within(len..self.len, 0);
            self.len -= len;
        }
        if self.len == 0 && self.storage.len() > 2 * AMPLE_ROOM {
            self.storage = BytesMut::new();
        }
    }
}
