//! The base protocol between two neighbours (RFC 6733 5, RFC 3539). No I/O: messages and the time come
//! in as arguments, and bytes and events go out as values.
//!
//! The RFC's one state machine for a peer is two parts here. A [`Session`] runs one connection, and the
//! [`Roster`] decides which of a peer's connections becomes its link.

mod capabilities;
mod roster;
mod session;
#[cfg(test)]
mod tests;
mod watchdog;

pub use capabilities::{Identity, Local};
pub use roster::{Admission, Roster};
pub use session::{Cause, End, Event, Session};
