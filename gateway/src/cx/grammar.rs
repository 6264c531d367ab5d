//! How often each AVP may occur in each command and group (TS 29.229 6.1 and 6.3).
//!
//! Every grammar ends in `*[ AVP ]`, so an AVP that may occur any number of times needs no entry.

use crate::wire::id::{self, Id};
use crate::wire::{Header, command, flag};

#[derive(Clone, Copy)]
pub enum Rule {
    One(Id),
    AtMostOne(Id),
    AtLeastOne(Id),
}

use Rule::{AtLeastOne, AtMostOne, One};

const EVERY_MESSAGE: &[Rule] = &[
    One(id::SESSION_ID),
    One(id::VENDOR_SPECIFIC_APPLICATION_ID),
    One(id::AUTH_SESSION_STATE),
    One(id::ORIGIN_HOST),
    One(id::ORIGIN_REALM),
    AtMostOne(id::DRMP),
    AtMostOne(id::OC_SUPPORTED_FEATURES),
];
const TO_HSS: &[Rule] = &[AtMostOne(id::DESTINATION_HOST), One(id::DESTINATION_REALM)];
const FROM_HSS: &[Rule] = &[One(id::DESTINATION_HOST), One(id::DESTINATION_REALM), One(id::USER_NAME)];
const ANSWER: &[Rule] = &[AtMostOne(id::RESULT_CODE), AtMostOne(id::EXPERIMENTAL_RESULT)];
/// RFC 6733 7.2.
const PROTOCOL_ERROR: &[Rule] =
    &[AtMostOne(id::SESSION_ID), One(id::ORIGIN_HOST), One(id::ORIGIN_REALM), One(id::RESULT_CODE)];

/// `None` if Cx has no such command.
pub fn of_message(header: Header) -> Option<[&'static [Rule]; 3]> {
    let own: &[Rule] = match (header.command, header.is_request()) {
        (_, false) if header.has(flag::ERROR) => return Some([PROTOCOL_ERROR, &[], &[]]),
        (command::USER_AUTHORIZATION, true) => &[
            One(id::USER_NAME),
            One(id::PUBLIC_IDENTITY),
            One(id::VISITED_NETWORK_IDENTIFIER),
            AtMostOne(id::USER_AUTHORIZATION_TYPE),
            AtMostOne(id::ACCESS_NETWORK_INFORMATION),
            AtMostOne(id::UAR_FLAGS),
        ],
        (command::USER_AUTHORIZATION, false) => &[
            AtMostOne(id::SERVER_NAME),
            AtMostOne(id::SERVER_CAPABILITIES),
            AtMostOne(id::SGSN_MCC_MNC),
            AtMostOne(id::GPRS_ROAMING_STATUS),
        ],
        (command::SERVER_ASSIGNMENT, true) => &[
            AtMostOne(id::USER_NAME),
            AtMostOne(id::WILDCARDED_PUBLIC_IDENTITY),
            One(id::SERVER_NAME),
            One(id::SERVER_ASSIGNMENT_TYPE),
            One(id::USER_DATA_ALREADY_AVAILABLE),
            AtMostOne(id::MULTIPLE_REGISTRATION_INDICATION),
            AtMostOne(id::SCSCF_RESTORATION_INFO),
            AtMostOne(id::SESSION_PRIORITY),
            AtMostOne(id::SAR_FLAGS),
        ],
        (command::SERVER_ASSIGNMENT, false) => &[
            AtMostOne(id::USER_NAME),
            AtMostOne(id::USER_DATA),
            AtMostOne(id::CHARGING_INFORMATION),
            AtMostOne(id::ASSOCIATED_IDENTITIES),
            AtMostOne(id::LOOSE_ROUTE_INDICATION),
            AtMostOne(id::ASSOCIATED_REGISTERED_IDENTITIES),
            AtMostOne(id::SERVER_NAME),
        ],
        (command::LOCATION_INFO, true) => &[
            One(id::PUBLIC_IDENTITY),
            AtMostOne(id::ORIGINATING_REQUEST),
            AtMostOne(id::USER_AUTHORIZATION_TYPE),
            AtMostOne(id::SESSION_PRIORITY),
        ],
        (command::LOCATION_INFO, false) => &[
            AtMostOne(id::SERVER_NAME),
            AtMostOne(id::SERVER_CAPABILITIES),
            AtMostOne(id::WILDCARDED_PUBLIC_IDENTITY),
            AtMostOne(id::WILDCARDED_IMPU),
        ],
        (command::MULTIMEDIA_AUTH, true) => &[
            One(id::USER_NAME),
            One(id::PUBLIC_IDENTITY),
            One(id::SIP_AUTH_DATA_ITEM),
            One(id::SIP_NUMBER_AUTH_ITEMS),
            One(id::SERVER_NAME),
        ],
        (command::MULTIMEDIA_AUTH, false) => {
            &[AtMostOne(id::USER_NAME), AtMostOne(id::PUBLIC_IDENTITY), AtMostOne(id::SIP_NUMBER_AUTH_ITEMS)]
        }
        (command::REGISTRATION_TERMINATION, true) => {
            &[One(id::DEREGISTRATION_REASON), AtMostOne(id::ASSOCIATED_IDENTITIES)]
        }
        (command::PUSH_PROFILE, true) => &[
            AtMostOne(id::USER_DATA),
            AtMostOne(id::CHARGING_INFORMATION),
            AtMostOne(id::SIP_AUTH_DATA_ITEM),
        ],
        (command::REGISTRATION_TERMINATION | command::PUSH_PROFILE, false) => &[],
        _ => return None,
    };
    let of_direction = match (header.is_request(), command::is_from_server(header.command)) {
        (true, true) => FROM_HSS,
        (true, false) => TO_HSS,
        (false, _) => ANSWER,
    };
    Some([EVERY_MESSAGE, of_direction, own])
}

pub fn of_group(group: Id) -> &'static [Rule] {
    match group {
        id::VENDOR_SPECIFIC_APPLICATION_ID => &[
            AtLeastOne(id::VENDOR_ID),
            AtMostOne(id::AUTH_APPLICATION_ID),
            AtMostOne(id::ACCT_APPLICATION_ID),
        ],
        id::EXPERIMENTAL_RESULT => &[One(id::VENDOR_ID), One(id::EXPERIMENTAL_RESULT_CODE)],
        id::PROXY_INFO => &[One(id::PROXY_HOST), One(id::PROXY_STATE)],
        id::SUPPORTED_FEATURES => &[One(id::VENDOR_ID), One(id::FEATURE_LIST_ID), One(id::FEATURE_LIST)],
        id::SIP_AUTH_DATA_ITEM => &[
            AtMostOne(id::SIP_ITEM_NUMBER),
            AtMostOne(id::SIP_AUTHENTICATION_SCHEME),
            AtMostOne(id::SIP_AUTHENTICATE),
            AtMostOne(id::SIP_AUTHORIZATION),
            AtMostOne(id::SIP_AUTHENTICATION_CONTEXT),
            AtMostOne(id::CONFIDENTIALITY_KEY),
            AtMostOne(id::INTEGRITY_KEY),
            AtMostOne(id::SIP_DIGEST_AUTHENTICATE),
            AtMostOne(id::FRAMED_IP_ADDRESS),
            AtMostOne(id::FRAMED_IPV6_PREFIX),
        ],
        id::SIP_DIGEST_AUTHENTICATE => &[
            One(id::DIGEST_REALM),
            AtMostOne(id::DIGEST_ALGORITHM),
            One(id::DIGEST_QOP),
            One(id::DIGEST_HA1),
            AtMostOne(id::SECONDARY_DIGEST_HA1),
        ],
        id::DEREGISTRATION_REASON => &[One(id::REASON_CODE), AtMostOne(id::REASON_INFO)],
        id::CHARGING_INFORMATION => &[
            AtMostOne(id::PRIMARY_EVENT_CHARGING_FUNCTION_NAME),
            AtMostOne(id::SECONDARY_EVENT_CHARGING_FUNCTION_NAME),
            AtMostOne(id::PRIMARY_CHARGING_COLLECTION_FUNCTION_NAME),
            AtMostOne(id::SECONDARY_CHARGING_COLLECTION_FUNCTION_NAME),
        ],
        id::SCSCF_RESTORATION_INFO => {
            &[One(id::USER_NAME), AtLeastOne(id::RESTORATION_INFO), AtMostOne(id::SIP_AUTHENTICATION_SCHEME)]
        }
        id::RESTORATION_INFO => &[One(id::PATH), One(id::CONTACT)],
        id::SUBSCRIPTION_INFO => &[
            One(id::CALL_ID_SIP_HEADER),
            One(id::FROM_SIP_HEADER),
            One(id::TO_SIP_HEADER),
            One(id::RECORD_ROUTE),
            One(id::CONTACT),
        ],
        id::IDENTITY_WITH_EMERGENCY_REGISTRATION => &[One(id::USER_NAME), One(id::PUBLIC_IDENTITY)],
        id::ACTIVITY_INFORMATION => {
            &[One(id::FEATURE_TAG), One(id::EVENT_TIMESTAMP), AtMostOne(id::PUBLIC_IDENTITY)]
        }
        _ => &[],
    }
}
