//! TCP, TLS, SCTP and the fast path behind one [`Stream`]. Nothing above knows who owns a connection.

mod handover;
mod listen;
mod resolve;
mod sctp;
mod stream;
mod tls;

pub use listen::{Listener, connect};
pub use resolve::Resolver;
pub use sctp::has_sctp;
pub use stream::Stream;
pub use tls::Tls;
