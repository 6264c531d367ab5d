//! Messages, and where they end in a stream.

use gateway_ebpf::diameter::VERSION;

use super::{Avp, Avps, Fault, Outcome, flag, id, result};

pub const HEADER_LEN: usize = gateway_ebpf::diameter::HEADER_LEN as usize;

/// The stream cannot be divided into messages from here on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("a message has version {0}, not 1")]
    Version(u8),
    #[error("a message's length of {0} is less than a header's")]
    TooShort(usize),
    #[error("a message's length of {len} is over the limit of {limit}")]
    TooLong { len: usize, limit: usize },
}

impl FramingError {
    pub fn result(self) -> u32 {
        match self {
            Self::Version(_) => result::UNSUPPORTED_VERSION,
            Self::TooShort(_) | Self::TooLong { .. } => result::INVALID_MESSAGE_LENGTH,
        }
    }
}

/// The length of the message that `stream` starts with, once its first four bytes are there.
#[inline]
pub fn message_len(stream: &[u8], limit: usize) -> Result<Option<usize>, FramingError> {
    let Some(&[version, a, b, c]) = stream.first_chunk() else { return Ok(None) };
    match u32::from_be_bytes([0, a, b, c]) as usize {
        _ if version != VERSION => Err(FramingError::Version(version)),
        len if len < HEADER_LEN => Err(FramingError::TooShort(len)),
        len if len > limit => Err(FramingError::TooLong { len, limit }),
        len => Ok(Some(len)),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    /// Reads the header at the start of `bytes`, whatever its version and length say.
    #[inline]
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (words, _) = bytes.first_chunk::<HEADER_LEN>()?.as_chunks();
        let word = |index: usize| u32::from_be_bytes(words[index]);
        Some(Self {
            flags: words[1][0],
            command: word(1) & 0xff_ffff,
            application: word(2),
            hop_by_hop: word(3),
            end_to_end: word(4),
        })
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn is_request(&self) -> bool {
        self.has(flag::REQUEST)
    }

    /// The header of the answer with this Result-Code (RFC 6733 6.2 and 7.1.3).
    pub fn answer(self, result: u32) -> Self {
        let error = if result / 1000 == 3 { flag::ERROR } else { 0 };
        Self { flags: self.flags & flag::PROXIABLE | error, ..self }
    }
}

/// One whole message. Its AVPs are checked as they are read.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub header: Header,
    bytes: &'a [u8],
}

impl<'a> Message<'a> {
    /// The message that `stream` starts with, once it is all there.
    #[inline]
    pub fn first(stream: &'a [u8], limit: usize) -> Result<Option<Self>, FramingError> {
        let bytes = message_len(stream, limit)?.and_then(|len| stream.get(..len));
        Ok(bytes.and_then(|bytes| Some(Self { header: Header::read(bytes)?, bytes })))
    }

    /// The whole messages that `stream` starts with.
    pub fn all(mut stream: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            Self::first(stream, usize::MAX).ok()?.inspect(|message| stream = &stream[message.bytes.len()..])
        })
    }

    /// `bytes` as a message, if they are exactly one.
    pub fn whole(bytes: &'a [u8]) -> Option<Self> {
        Self::first(bytes, usize::MAX).ok()?.filter(|message| message.bytes.len() == bytes.len())
    }

    /// A message that was framed before, or that a [`Builder`](super::Builder) made.
    pub fn known(bytes: &'a [u8]) -> Self {
        Self::whole(bytes).expect("the bytes are one message")
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn avps(&self) -> Avps<'a> {
        Avps::new(self.bytes, HEADER_LEN)
    }

    /// What can be wrong with a header whose message was framed (RFC 6733 3).
    #[inline]
    pub fn check_header(&self) -> Result<(), Fault> {
        if !self.bytes.len().is_multiple_of(4) {
            Err(Fault::new(result::INVALID_MESSAGE_LENGTH, "the message's length is not a multiple of 4"))
        } else if self.header.is_request() && self.header.has(flag::ERROR) {
            Err(Fault::new(result::INVALID_HDR_BITS, "a request has the E bit"))
        } else {
            Ok(())
        }
    }

    /// Checks the header, and the lengths of the top-level AVPs.
    pub fn check(&self) -> Result<(), Fault> {
        self.check_header().and_then(|()| self.avps().check())
    }

    /// The first top-level AVP with this id.
    pub fn find(&self, id: id::Id) -> Option<Avp<'a>> {
        self.avps().with(id).next()
    }

    pub fn text(&self, id: id::Id) -> Option<&'a str> {
        self.find(id)?.text()
    }

    pub fn u32(&self, id: id::Id) -> Option<u32> {
        self.find(id)?.u32()
    }

    /// Result-Code, or else Experimental-Result-Code.
    pub fn result(&self) -> Option<u32> {
        self.outcome().map(|outcome| outcome.code)
    }

    pub fn outcome(&self) -> Option<Outcome> {
        let experimental = || self.find(id::EXPERIMENTAL_RESULT)?.find(id::EXPERIMENTAL_RESULT_CODE)?.u32();
        self.u32(id::RESULT_CODE).map(Outcome::base).or_else(|| experimental().map(Outcome::experimental))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Builder;

    #[test]
    fn a_message_is_found_however_the_stream_is_cut() {
        let header = Header { flags: 0xc0, command: 0x80_0001, application: 7, hop_by_hop: 8, end_to_end: 9 };
        let bytes = Builder::message(header, |message| _ = message.put(id::SESSION_ID, "a;1"));
        let stream = [&bytes[..], &bytes].concat();
        for cut in 0..stream.len() {
            let found = Message::first(&stream[..cut], 100).unwrap();
            assert_eq!(
                found.map(|found| (found.header, found.bytes())),
                (cut >= 32).then_some((header, &bytes[..]))
            );
        }
    }

    #[test]
    fn lost_framing_shows_in_the_first_four_bytes() {
        assert_eq!(message_len(b"GET ", 100), Err(FramingError::Version(b'G')));
        assert_eq!(message_len(&[1, 0, 0, 19], 100), Err(FramingError::TooShort(19)));
        assert_eq!(message_len(&[1, 0, 0, 101], 100), Err(FramingError::TooLong { len: 101, limit: 100 }));
        assert_eq!(message_len(&[1, 0, 0, 100], 100), Ok(Some(100)));
    }
}
