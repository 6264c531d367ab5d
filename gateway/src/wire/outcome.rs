//! What an answer says of its request.

use std::fmt;

use super::{Builder, id};

/// A Result-Code, or an Experimental-Result-Code. The two use the same numbers for different things.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub code: u32,
    pub is_experimental: bool,
}

impl Outcome {
    pub const SUCCESS: Self = Self::base(super::result::SUCCESS);

    pub const fn base(code: u32) -> Self {
        Self { code, is_experimental: false }
    }

    pub const fn experimental(code: u32) -> Self {
        Self { code, is_experimental: true }
    }

    pub fn is_success(self) -> bool {
        self.code / 1000 == 2
    }

    /// A redirect is neither this nor a success.
    pub fn is_error(self) -> bool {
        !self.is_success() && self.code != super::result::REDIRECT_INDICATION
    }

    /// An experimental one is 3GPP's.
    pub fn write(self, answer: &mut Builder) {
        if self.is_experimental {
            answer.for_3gpp(id::EXPERIMENTAL_RESULT, id::EXPERIMENTAL_RESULT_CODE, self.code);
        } else {
            answer.u32(id::RESULT_CODE, self.code);
        }
    }

    /// From RFC 6733 7.1, or TS 29.229 6.2.
    pub fn name(self) -> Option<&'static str> {
        Some(match (self.is_experimental, self.code) {
            (false, 2001) => "SUCCESS",
            (false, 2002) => "LIMITED_SUCCESS",
            (false, 3001) => "COMMAND_UNSUPPORTED",
            (false, 3002) => "UNABLE_TO_DELIVER",
            (false, 3003) => "REALM_NOT_SERVED",
            (false, 3004) => "TOO_BUSY",
            (false, 3005) => "LOOP_DETECTED",
            (false, 3006) => "REDIRECT_INDICATION",
            (false, 3007) => "APPLICATION_UNSUPPORTED",
            (false, 3008) => "INVALID_HDR_BITS",
            (false, 3009) => "INVALID_AVP_BITS",
            (false, 3010) => "UNKNOWN_PEER",
            (false, 4001) => "AUTHENTICATION_REJECTED",
            (false, 4003) => "ELECTION_LOST",
            (false, 5001) => "AVP_UNSUPPORTED",
            (false, 5002) => "UNKNOWN_SESSION_ID",
            (false, 5003) => "AUTHORIZATION_REJECTED",
            (false, 5004) => "INVALID_AVP_VALUE",
            (false, 5005) => "MISSING_AVP",
            (false, 5008) => "AVP_NOT_ALLOWED",
            (false, 5009) => "AVP_OCCURS_TOO_MANY_TIMES",
            (false, 5010) => "NO_COMMON_APPLICATION",
            (false, 5011) => "UNSUPPORTED_VERSION",
            (false, 5012) => "UNABLE_TO_COMPLY",
            (false, 5014) => "INVALID_AVP_LENGTH",
            (false, 5015) => "INVALID_MESSAGE_LENGTH",
            (false, 5017) => "NO_COMMON_SECURITY",
            (false, 5030) | (true, 5001) => "USER_UNKNOWN",
            (true, 2001) => "FIRST_REGISTRATION",
            (true, 2002) => "SUBSEQUENT_REGISTRATION",
            (true, 2003) => "UNREGISTERED_SERVICE",
            (true, 2004) => "SUCCESS_SERVER_NAME_NOT_STORED",
            (true, 5002) => "IDENTITIES_DONT_MATCH",
            (true, 5003) => "IDENTITY_NOT_REGISTERED",
            (true, 5004) => "ROAMING_NOT_ALLOWED",
            (true, 5005) => "IDENTITY_ALREADY_REGISTERED",
            (true, 5006) => "AUTH_SCHEME_NOT_SUPPORTED",
            (true, 5007) => "IN_ASSIGNMENT_TYPE",
            (true, 5008) => "TOO_MUCH_DATA",
            (true, 5009) => "NOT_SUPPORTED_USER_DATA",
            (true, 5011) => "FEATURE_UNSUPPORTED",
            (true, 5012) => "SERVING_NODE_FEATURE_UNSUPPORTED",
            _ => return None,
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.code)?;
        self.name().map_or(Ok(()), |name| write!(f, " {name}"))
    }
}
