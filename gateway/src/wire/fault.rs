//! Why a request is refused.

use super::{Avp, Builder, avp_flag, dictionary, id, result};

/// A Result-Code, with what its answer should add.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} ({result})")]
pub struct Fault {
    pub result: u32,
    /// For Error-Message.
    pub reason: &'static str,
    /// The content of Failed-AVP, or nothing.
    pub failed: Box<[u8]>,
}

impl Fault {
    pub fn new(result: u32, reason: &'static str) -> Self {
        Self { result, reason, failed: Box::default() }
    }

    pub fn about(avp: &Avp, result: u32, reason: &'static str) -> Self {
        let mut failed = Vec::new();
        Builder::avps(&mut failed).raw(avp.raw);
        Self { result, reason, failed: failed.into() }
    }

    pub fn missing(id: id::Id) -> Self {
        Self::with_example(id, dictionary::flags_of(id), result::MISSING_AVP, "a required AVP is missing")
    }

    /// `rest` starts with the AVP, or with as much of it as there is.
    #[cold]
    pub fn bad_length(rest: &[u8]) -> Self {
        let mut header = [0; 12];
        header.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        let [code, _, vendor] = [0, 1, 2].map(|word| u32::from_be_bytes(header.as_chunks().0[word]));
        let vendor = if header[4] & avp_flag::VENDOR != 0 { vendor } else { 0 };
        let flags = header[4] & avp_flag::MANDATORY;
        Self::with_example(
            id::id(vendor, code),
            flags,
            result::INVALID_AVP_LENGTH,
            "an AVP's length is wrong",
        )
    }

    /// The same fault, found inside `group` (RFC 6733 7.5).
    pub fn within(self, group: &Avp) -> Self {
        let mut failed = Vec::new();
        Builder::avps(&mut failed).flagged(group.id, group.flags(), &self.failed);
        Self { failed: failed.into(), ..self }
    }

    /// Appends Error-Message and Failed-AVP.
    pub fn write_details(&self, answer: &mut Builder) {
        answer.put(id::ERROR_MESSAGE, self.reason);
        if !self.failed.is_empty() {
            answer.put(id::FAILED_AVP, &self.failed);
        }
    }

    /// Failed-AVP holds the AVP's header and zeroes of the least length for its type (RFC 6733 7.5).
    fn with_example(id: id::Id, flags: u8, result: u32, reason: &'static str) -> Self {
        let zeroes = |id| &[0; 8][..dictionary::by_id(id).map_or(0, |known| known.kind.example_len())];
        let member = match id {
            id::SUBSCRIPTION_ID => Some(id::SUBSCRIPTION_ID_TYPE),
            id::USER_IDENTITY => Some(id::PUBLIC_IDENTITY),
            id::VENDOR_SPECIFIC_APPLICATION_ID => Some(id::VENDOR_ID),
            id::SIP_AUTH_DATA_ITEM => Some(id::SIP_AUTHENTICATION_SCHEME),
            id::DEREGISTRATION_REASON => Some(id::REASON_CODE),
            _ => None,
        };
        let mut failed = Vec::new();
        match member {
            Some(member) => Builder::avps(&mut failed)
                .flagged_group(id, flags, |group| _ = group.put(member, zeroes(member))),
            None => Builder::avps(&mut failed).flagged(id, flags, zeroes(id)),
        };
        Self { result, reason, failed: failed.into() }
    }
}
