//! Identity to pool. The rules for spelling and the table's layout are in `gateway_ebpf`, where XDP
//! shares them; escapes and wildcards are handled only here.

mod file;
mod identity;
mod load;
mod ranges;
mod row;
mod table;
#[cfg(test)]
mod tests;
mod wildcard;

pub use identity::{Identity, Spelling};
pub use load::{Source, load, source_of};
pub use table::{Allocate, Found, Match, Memory, Table, anonymous};
