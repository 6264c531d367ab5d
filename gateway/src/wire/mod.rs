//! Diameter on the wire (RFC 6733 3 and 4): borrowed views, a builder, and names for numbers.
//!
//! Nothing is decoded to a tree, so whatever the gateway does not know passes through it unchanged.

mod avp;
mod builder;
pub mod describe;
pub mod dictionary;
mod fault;
pub mod id;
pub mod mask;
mod message;
mod outcome;

pub use avp::{Avp, Avps};
pub use builder::Builder;
pub use fault::Fault;
pub use gateway_ebpf::diameter::{
    NO_STATE_MAINTAINED, VENDOR_3GPP, application, avp_flag, command, flag, result,
};
pub use message::{FramingError, HEADER_LEN, Header, Message, message_len};
pub use outcome::Outcome;

/// Nothing looks deeper than this into grouped AVPs.
pub const MAX_DEPTH: usize = 8;
