//! Diameter's numbers (RFC 6733, TS 29.229, TS 29.329, TS 29.272).

pub const HEADER_LEN: u32 = 20;
pub const VERSION: u8 = 1;
pub const VENDOR_3GPP: u32 = 10415;
/// Messages with this many AVPs at their top level go to userspace.
pub const MAX_AVPS_IN_XDP: u32 = 64;

/// Bits of a message's flags.
pub mod flag {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;
}

/// Bits of an AVP's flags.
pub mod avp_flag {
    pub const VENDOR: u8 = 0x80;
    pub const MANDATORY: u8 = 0x40;
}

pub mod application {
    pub const BASE: u32 = 0;
    pub const CREDIT_CONTROL: u32 = 4;
    pub const CX: u32 = 16_777_216;
    pub const SH: u32 = 16_777_217;
    pub const GX: u32 = 16_777_238;
    pub const S6A: u32 = 16_777_251;
    pub const SWX: u32 = 16_777_265;
    pub const RELAY: u32 = u32::MAX;

    /// Whether each request names its subscriber and stands alone, so that XDP can route it.
    #[inline(always)]
    pub fn is_stateless(application: u32) -> bool {
        matches!(application, CX | SH | S6A)
    }
}

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const RE_AUTH: u32 = 258;
    pub const CREDIT_CONTROL: u32 = 272;
    pub const ABORT_SESSION: u32 = 274;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;
    pub const USER_AUTHORIZATION: u32 = 300;
    pub const SERVER_ASSIGNMENT: u32 = 301;
    pub const LOCATION_INFO: u32 = 302;
    pub const MULTIMEDIA_AUTH: u32 = 303;
    pub const REGISTRATION_TERMINATION: u32 = 304;
    pub const PUSH_PROFILE: u32 = 305;
    pub const PUSH_NOTIFICATION: u32 = 309;
    pub const CANCEL_LOCATION: u32 = 317;
    pub const INSERT_SUBSCRIBER_DATA: u32 = 319;
    pub const DELETE_SUBSCRIBER_DATA: u32 = 320;
    pub const RESET: u32 = 322;

    /// Whether only the two ends of one link exchange it.
    #[inline(always)]
    pub fn is_link_local(command: u32) -> bool {
        matches!(command, CAPABILITIES_EXCHANGE | DEVICE_WATCHDOG | DISCONNECT_PEER)
    }

    /// Whether a server sends it to a client. The subscriber's location says nothing about those.
    #[inline(always)]
    pub fn is_from_server(command: u32) -> bool {
        matches!(
            command,
            RE_AUTH
                | ABORT_SESSION
                | REGISTRATION_TERMINATION
                | PUSH_PROFILE
                | PUSH_NOTIFICATION
                | CANCEL_LOCATION
                | INSERT_SUBSCRIBER_DATA
                | DELETE_SUBSCRIBER_DATA
                | RESET
        )
    }
}

/// AVPs, each as its vendor in the high half and its code in the low one.
pub mod avp {
    pub type Id = u64;

    #[inline(always)]
    pub const fn id(vendor: u32, code: u32) -> Id {
        (vendor as u64) << 32 | code as u64
    }

    const fn tgpp(code: u32) -> Id {
        id(super::VENDOR_3GPP, code)
    }

    pub const USER_NAME: Id = 1;
    pub const HOST_IP_ADDRESS: Id = 257;
    pub const AUTH_APPLICATION_ID: Id = 258;
    pub const ACCT_APPLICATION_ID: Id = 259;
    pub const VENDOR_SPECIFIC_APPLICATION_ID: Id = 260;
    pub const REDIRECT_HOST_USAGE: Id = 261;
    pub const REDIRECT_MAX_CACHE_TIME: Id = 262;
    pub const SESSION_ID: Id = 263;
    pub const ORIGIN_HOST: Id = 264;
    pub const SUPPORTED_VENDOR_ID: Id = 265;
    pub const VENDOR_ID: Id = 266;
    pub const RESULT_CODE: Id = 268;
    pub const PRODUCT_NAME: Id = 269;
    pub const DISCONNECT_CAUSE: Id = 273;
    pub const AUTH_SESSION_STATE: Id = 277;
    pub const ORIGIN_STATE_ID: Id = 278;
    pub const FAILED_AVP: Id = 279;
    pub const PROXY_HOST: Id = 280;
    pub const ERROR_MESSAGE: Id = 281;
    pub const ROUTE_RECORD: Id = 282;
    pub const DESTINATION_REALM: Id = 283;
    pub const PROXY_INFO: Id = 284;
    pub const REDIRECT_HOST: Id = 292;
    pub const DESTINATION_HOST: Id = 293;
    pub const ERROR_REPORTING_HOST: Id = 294;
    pub const ORIGIN_REALM: Id = 296;
    pub const EXPERIMENTAL_RESULT: Id = 297;
    pub const EXPERIMENTAL_RESULT_CODE: Id = 298;
    pub const INBAND_SECURITY_ID: Id = 299;
    pub const DRMP: Id = 301;
    pub const CC_REQUEST_NUMBER: Id = 415;
    pub const CC_REQUEST_TYPE: Id = 416;
    pub const SUBSCRIPTION_ID: Id = 443;
    pub const SUBSCRIPTION_ID_DATA: Id = 444;
    pub const SUBSCRIPTION_ID_TYPE: Id = 450;
    pub const OC_SUPPORTED_FEATURES: Id = 621;
    pub const OC_FEATURE_VECTOR: Id = 622;
    pub const OC_OLR: Id = 623;
    pub const OC_SEQUENCE_NUMBER: Id = 624;
    pub const OC_VALIDITY_DURATION: Id = 625;
    pub const OC_REPORT_TYPE: Id = 626;
    pub const OC_REDUCTION_PERCENTAGE: Id = 627;

    pub const VISITED_NETWORK_IDENTIFIER: Id = tgpp(600);
    pub const PUBLIC_IDENTITY: Id = tgpp(601);
    pub const SERVER_NAME: Id = tgpp(602);
    pub const USER_DATA: Id = tgpp(606);
    pub const SIP_NUMBER_AUTH_ITEMS: Id = tgpp(607);
    pub const SIP_AUTHENTICATION_SCHEME: Id = tgpp(608);
    pub const SIP_AUTH_DATA_ITEM: Id = tgpp(612);
    pub const SERVER_ASSIGNMENT_TYPE: Id = tgpp(614);
    pub const USER_DATA_ALREADY_AVAILABLE: Id = tgpp(624);
    pub const WILDCARDED_PUBLIC_IDENTITY: Id = tgpp(634);
    pub const UAR_FLAGS: Id = tgpp(637);
    pub const SESSION_PRIORITY: Id = tgpp(650);
    pub const USER_IDENTITY: Id = tgpp(700);
    pub const MSISDN: Id = tgpp(701);
}

pub mod result {
    pub const SUCCESS: u32 = 2001;
    pub const LIMITED_SUCCESS: u32 = 2002;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const REALM_NOT_SERVED: u32 = 3003;
    pub const TOO_BUSY: u32 = 3004;
    pub const LOOP_DETECTED: u32 = 3005;
    pub const REDIRECT_INDICATION: u32 = 3006;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const INVALID_HDR_BITS: u32 = 3008;
    pub const UNKNOWN_PEER: u32 = 3010;
    pub const ELECTION_LOST: u32 = 4003;
    pub const AVP_UNSUPPORTED: u32 = 5001;
    pub const UNKNOWN_SESSION_ID: u32 = 5002;
    pub const AUTHORIZATION_REJECTED: u32 = 5003;
    pub const INVALID_AVP_VALUE: u32 = 5004;
    pub const MISSING_AVP: u32 = 5005;
    pub const AVP_OCCURS_TOO_MANY_TIMES: u32 = 5009;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const UNSUPPORTED_VERSION: u32 = 5011;
    pub const UNABLE_TO_COMPLY: u32 = 5012;
    pub const INVALID_AVP_LENGTH: u32 = 5014;
    pub const INVALID_MESSAGE_LENGTH: u32 = 5015;
    pub const NO_COMMON_SECURITY: u32 = 5017;
    /// RFC 8506, for credit control.
    pub const USER_UNKNOWN: u32 = 5030;
    /// An Experimental-Result-Code of 3GPP.
    pub const ERROR_USER_UNKNOWN: u32 = 5001;
}

/// Auth-Session-State's NO_STATE_MAINTAINED.
pub const NO_STATE_MAINTAINED: u32 = 1;

/// OC-Supported-Features offering the loss algorithm (RFC 7683 7.1), as the words on the wire.
pub const OFFER_OF_OVERLOAD_CONTROL: [u32; 6] =
    [avp::OC_SUPPORTED_FEATURES as u32, 24, avp::OC_FEATURE_VECTOR as u32, 16, 0, 1];
