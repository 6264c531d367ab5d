//! What every request of Cx starts with.

use crate::wire::{Builder, Header, NO_STATE_MAINTAINED, application, flag, id};

pub struct Start<'a> {
    pub command: u32,
    /// Both of the header's identifiers.
    pub number: u32,
    pub session: &'a str,
    /// Host and realm.
    pub origin: [&'a str; 2],
}

impl Start<'_> {
    /// Appends a request that goes on with what `rest` adds.
    pub fn append(&self, out: &mut Vec<u8>, rest: impl FnOnce(&mut Builder)) {
        let Self { command, number, session, origin: [host, realm] } = *self;
        let flags = flag::REQUEST | flag::PROXIABLE;
        let header =
            Header { flags, command, application: application::CX, hop_by_hop: number, end_to_end: number };
        Builder::append(out, header, |request| {
            request.put(id::SESSION_ID, session);
            request.for_3gpp(id::VENDOR_SPECIFIC_APPLICATION_ID, id::AUTH_APPLICATION_ID, application::CX);
            request.u32(id::AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
            rest(request.put(id::ORIGIN_HOST, host).put(id::ORIGIN_REALM, realm));
        });
    }
}
