//! The requests of a call server (TS 29.229 6.1).

use crate::cx::Start;
use crate::cx::assignment::REGISTRATION;
use crate::peer::Identity;
use crate::wire::{Builder, command, id};

/// The S-CSCF that the lab's requests name.
pub const SERVER: &str = "sip:scscf.ims.example.org:6060";

#[derive(Clone, Debug, Default)]
pub struct User {
    pub public: String,
    pub private: String,
}

impl User {
    /// The user with this SIP URI. Its private identity is the same without the scheme.
    pub fn new(public: &str) -> Self {
        Self {
            public: public.into(),
            private: public.split_once(':').map_or(public, |(_, rest)| rest).into(),
        }
    }
}

pub struct Query<'a> {
    pub command: u32,
    /// Hop-by-Hop and End-to-End, and the end of the Session-Id.
    pub number: u32,
    pub from: &'a Identity,
    pub realm: &'a str,
    pub user: &'a User,
}

impl Query<'_> {
    pub fn session(from: &Identity, number: u32) -> String {
        format!("{};1;{number}", from.host)
    }

    /// Appends a request with only what all have, and what `more` adds.
    pub fn write_bare(&self, out: &mut Vec<u8>, more: impl FnOnce(&mut Builder)) {
        let Self { command, number, from, .. } = *self;
        let (session, origin) = (&Self::session(from, number), [from.host.as_str(), from.realm.as_str()]);
        Start { command, number, session, origin }
            .append(out, |request| more(request.put(id::DESTINATION_REALM, self.realm)));
    }

    /// Appends the request, ending with what `more` adds.
    pub fn write(&self, out: &mut Vec<u8>, more: impl FnOnce(&mut Builder)) {
        self.write_bare(out, |request| {
            if self.command != command::LOCATION_INFO {
                request.put(id::USER_NAME, &self.user.private);
            }
            request.put(id::PUBLIC_IDENTITY, &self.user.public);
            match self.command {
                command::USER_AUTHORIZATION => request.put(id::VISITED_NETWORK_IDENTIFIER, self.realm),
                command::SERVER_ASSIGNMENT => (request.put(id::SERVER_NAME, SERVER))
                    .u32(id::SERVER_ASSIGNMENT_TYPE, REGISTRATION)
                    .u32(id::USER_DATA_ALREADY_AVAILABLE, 0),
                command::MULTIMEDIA_AUTH => request
                    .group(id::SIP_AUTH_DATA_ITEM, |item| {
                        _ = item.put(id::SIP_AUTHENTICATION_SCHEME, "Digest-AKAv1-MD5")
                    })
                    .u32(id::SIP_NUMBER_AUTH_ITEMS, 1)
                    .put(id::SERVER_NAME, SERVER),
                _ => request,
            };
            more(request);
        });
    }
}
