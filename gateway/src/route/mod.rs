//! From a request to its one answer. No I/O and no clock: messages and the time come in as arguments,
//! and what is to be sent is queued on each [`Link`].

mod answer;
mod batch;
mod decide;
mod failover;
mod forward;
mod health;
mod hide;
mod link;
mod mediate;
mod observe;
mod outbox;
mod overload;
mod redirects;
pub mod reply;
mod request;
mod router;
mod sessions;
mod shares;
#[cfg(test)]
mod tests;
mod trace;
mod view;
mod work;
#[cfg(test)]
pub mod world;

pub use batch::Batch;
pub use decide::{Decision, Destination, Reasons, decide, screen};
pub use link::{Detached, Link, Port};
pub use mediate::{edit_request, mediations_of};
pub use outbox::{Open, Tried};
pub use request::Request;
pub use router::Router;
pub use shares::preference;
pub use trace::{Captured, Exchange, Filter, MAX_TRACES, Net, Results, Tracer};
pub use view::View;
pub use work::Work;
