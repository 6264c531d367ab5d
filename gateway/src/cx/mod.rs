//! The six commands of Cx (TS 29.229): their grammar, and the meaning of their numbers.

mod check;
mod grammar;
mod start;
#[cfg(test)]
mod tests;

pub use check::check;
pub use start::Start;

use crate::wire::{Message, command, id};

/// TS 29.229 6.2.
pub mod outcome {
    use crate::wire::{Outcome, result};

    pub const FIRST_REGISTRATION: Outcome = Outcome::experimental(2001);
    pub const SUBSEQUENT_REGISTRATION: Outcome = Outcome::experimental(2002);
    pub const UNREGISTERED_SERVICE: Outcome = Outcome::experimental(2003);
    pub const SERVER_NAME_NOT_STORED: Outcome = Outcome::experimental(2004);
    pub const USER_UNKNOWN: Outcome = Outcome::experimental(result::ERROR_USER_UNKNOWN);
    pub const IDENTITIES_DONT_MATCH: Outcome = Outcome::experimental(5002);
    pub const IDENTITY_NOT_REGISTERED: Outcome = Outcome::experimental(5003);
    pub const ROAMING_NOT_ALLOWED: Outcome = Outcome::experimental(5004);
    pub const IDENTITY_ALREADY_REGISTERED: Outcome = Outcome::experimental(5005);
    pub const AUTH_SCHEME_NOT_SUPPORTED: Outcome = Outcome::experimental(5006);
    pub const IN_ASSIGNMENT_TYPE: Outcome = Outcome::experimental(5007);
    pub const TOO_MUCH_DATA: Outcome = Outcome::experimental(5008);
    pub const NOT_SUPPORTED_USER_DATA: Outcome = Outcome::experimental(5009);
    pub const FEATURE_UNSUPPORTED: Outcome = Outcome::experimental(5011);
    pub const SERVING_NODE_FEATURE_UNSUPPORTED: Outcome = Outcome::experimental(5012);
}

/// User-Authorization-Type.
pub mod authorization {
    pub const REGISTRATION: u32 = 0;
    pub const DEREGISTRATION: u32 = 1;
    pub const CAPABILITIES: u32 = 2;
}

/// Server-Assignment-Type.
pub mod assignment {
    pub const NO_ASSIGNMENT: u32 = 0;
    pub const REGISTRATION: u32 = 1;
    pub const RE_REGISTRATION: u32 = 2;
    pub const UNREGISTERED_USER: u32 = 3;
    pub const TIMEOUT_DEREGISTRATION: u32 = 4;
    pub const USER_DEREGISTRATION: u32 = 5;
    pub const TIMEOUT_STORE_SERVER_NAME: u32 = 6;
    pub const USER_STORE_SERVER_NAME: u32 = 7;
    pub const ADMINISTRATIVE_DEREGISTRATION: u32 = 8;
    pub const AUTHENTICATION_FAILURE: u32 = 9;
    pub const AUTHENTICATION_TIMEOUT: u32 = 10;
    pub const TOO_MUCH_DATA: u32 = 11;
}

/// The bits of Cx's first Feature-List.
pub mod feature {
    use crate::wire::{Builder, VENDOR_3GPP, id};

    pub const LIST_ID: u32 = 1;
    pub const SHARED_IFC: u32 = 1;
    pub const RESTORATION: u32 = 1 << 2;
    pub const PCSCF_RESTORATION: u32 = 1 << 3;

    /// Appends Supported-Features.
    pub fn write(message: &mut Builder, features: u32) {
        message.group(id::SUPPORTED_FEATURES, |group| {
            group.u32(id::VENDOR_ID, VENDOR_3GPP).u32(id::FEATURE_LIST_ID, LIST_ID);
            group.u32(id::FEATURE_LIST, features);
        });
    }
}

/// UAR-Flags' bit for an IMS emergency registration.
pub const EMERGENCY_REGISTRATION: u32 = 1;

/// Whether an HSS may have to write in order to answer `request`.
pub fn may_change_state(request: &Message) -> bool {
    matches!(request.header.command, command::SERVER_ASSIGNMENT | command::MULTIMEDIA_AUTH)
        || request.u32(id::USER_AUTHORIZATION_TYPE) == Some(authorization::CAPABILITIES)
}
