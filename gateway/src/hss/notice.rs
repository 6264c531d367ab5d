//! What the HSS tells an S-CSCF of its own accord: RTR and PPR (TS 29.228 6.1.3 and 6.2.2).
//!
//! A notice is stored with the change that calls for it, and stays until it is answered or given up. It
//! holds no profile and no key: a PPR is made from the subscription as it is when it is sent.

use serde::{Deserialize, Serialize};

use super::procedure::{self, Context};
use super::state::Standing;
use super::{Identifier, Record, RecordId, Server, Shelf, Sought};
use crate::cx::{self, feature, outcome};
use crate::wire::{Builder, Fault, Message, Outcome, command, id, result};

/// Reason-Code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// The user must not register again by itself
    #[default]
    PermanentTermination,
    /// Another S-CSCF has the user now, so nobody is told
    NewServerAssigned,
    /// All of the subscription registers again, and an S-CSCF is chosen anew
    ServerChange,
    /// The S-CSCF forgets the user
    RemoveScscf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub server: Server,
    impi: Identifier,
    /// The set that it is about.
    impus: Vec<Identifier>,
    news: News,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum News {
    Termination { reason: Reason, text: Option<String> },
    Update { profile: bool, charging: bool, digest: bool },
}

/// What is left to do for a notice, after its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequel {
    Done,
    Retry,
    GivenUp,
}

impl Record {
    /// One of the set's private identities: one that its S-CSCF knows, if there is such.
    pub(super) fn known_user(&self, set: usize) -> usize {
        let standing = &self.state.sets[set];
        standing.registered().next().or(standing.kept_for).unwrap_or(self.subscription.sets[set].privates[0])
    }

    /// For the S-CSCF, if it serves the set: about one private identity, or else one that the S-CSCF knows.
    pub(super) fn notice(&self, set: usize, private: Option<usize>, news: News) -> Option<Notice> {
        let private = private.unwrap_or_else(|| self.known_user(set));
        let (standing, set) = (&self.state.sets[set], &self.subscription.sets[set]);
        Some(Notice {
            server: self.state.server.clone().filter(|_| standing.is_served())?,
            impi: self.subscription.privates[private].impi.clone(),
            impus: set.identifiers().cloned().collect(),
            news,
        })
    }

    /// The RTRs that end a set's registrations: one private identity's, or all.
    pub(super) fn terminations(
        &self,
        set: usize,
        private: Option<usize>,
        reason: Reason,
        text: Option<&str>,
    ) -> Vec<Notice> {
        let standing = &self.state.sets[set];
        let registered = standing.registered().filter(|&other| private.is_none_or(|wanted| wanted == other));
        let privates = registered.map(Some).chain(standing.is_kept.then_some(None));
        let news = News::Termination { reason, text: text.map(Into::into) };
        privates.filter_map(|private| self.notice(set, private, news.clone())).collect()
    }
}

impl Shelf {
    /// De-registers the identity with this key: a public one's set, or a private one from all of its sets.
    /// Returns how many RTRs that takes.
    pub fn deregister(&mut self, id: RecordId, key: &str, reason: Reason, text: Option<&str>) -> usize {
        let (record, notices) = self.edit(id);
        let (before, is_whole) = (notices.len(), reason == Reason::ServerChange);
        let private = record.subscription.private(key).filter(|_| !is_whole);
        for index in 0..record.state.sets.len() {
            let set = &record.subscription.sets[index];
            if is_whole
                || private.map_or(set.public(key).is_some(), |private| set.privates.contains(&private))
            {
                notices.extend(record.terminations(index, private, reason, text));
                record.state.sets[index].deregister(private);
            }
        }
        record.state.tidy();
        notices.len() - before
    }
}

impl Notice {
    pub fn command(&self) -> u32 {
        match self.news {
            News::Termination { .. } => command::REGISTRATION_TERMINATION,
            News::Update { .. } => command::PUSH_PROFILE,
        }
    }

    pub fn impi(&self) -> &str {
        self.impi.text()
    }

    /// What must be on the shelf for `request` and `settle`.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.impus.iter().map(Identifier::key)
    }

    /// Its subscription and set as they are now.
    fn subject(&self, shelf: &Shelf) -> Option<(RecordId, usize)> {
        self.keys().find_map(|key| {
            shelf.owner(key).and_then(|(id, owner)| Some((id, owner.subscription.public(key)?.0)))
        })
    }

    /// Its subject, if the same S-CSCF serves that now.
    fn served(&self, shelf: &Shelf) -> Option<(RecordId, usize)> {
        self.subject(shelf).filter(|&(id, set)| {
            let state = &shelf.records[&id].state;
            state.sets[set].is_served() && state.server.as_ref().is_some_and(|server| server.is(&self.server))
        })
    }

    /// The RTR or PPR, or `None` if events have overtaken it. `number` is new for each request.
    pub fn request(&self, shelf: &Shelf, context: &Context, number: u64) -> Result<Option<Vec<u8>>, Fault> {
        let served = self.served(shelf).map(|(id, set)| (&shelf.records[&id], set));
        let private = served.and_then(|(record, set)| {
            let private = record.subscription.private(self.impi.key())?;
            record.state.sets[set].registered().find(|&registered| registered == private)
        });
        let mut body = Vec::new();
        let (avps, mut impi) = (&mut Builder::avps(&mut body), &self.impi);
        match (&self.news, served) {
            // The user has come back meanwhile, and this would end the new registration.
            (News::Termination { .. }, Some((record, set)))
                if private.is_some() || record.state.sets[set].is_kept =>
            {
                return Ok(None);
            }
            (News::Termination { reason, text }, _) => {
                // Wildcards go with the rest of their set. But an RTR that names nothing would end every set.
                let has_distinct = !self.impus.iter().all(Identifier::is_wildcard);
                for impu in self.impus.iter().filter(|impu| !impu.is_wildcard() || !has_distinct) {
                    avps.put(id::PUBLIC_IDENTITY, impu.text());
                }
                avps.group(id::DEREGISTRATION_REASON, |group| {
                    group.u32(id::REASON_CODE, *reason as u32);
                    text.iter().for_each(|text| _ = group.put(id::REASON_INFO, text));
                });
            }
            (News::Update { .. }, None) => return Ok(None),
            (&News::Update { profile, charging, digest }, Some((record, set))) => {
                let (subscription, server) = (&record.subscription, record.state.server.as_ref());
                let user = &subscription.privates[private.unwrap_or_else(|| record.known_user(set))];
                impi = &user.impi;
                if profile {
                    let shares = server.is_some_and(|server| server.has(feature::SHARED_IFC));
                    avps.put(
                        id::USER_DATA,
                        context
                            .catalog
                            .user_data(impi, &subscription.sets[set], shares)
                            .ok_or_else(procedure::too_long)?,
                    );
                    if shares {
                        feature::write(avps, feature::SHARED_IFC);
                    }
                }
                if charging {
                    subscription.charging.write(avps);
                }
                if digest && private.is_some() {
                    procedure::write_digest(user, context, avps)?;
                }
            }
        }
        let (node, mut request) = (context.node, Vec::new());
        let start = cx::Start {
            command: self.command(),
            number: number as u32,
            session: &format!("{};{};{}", node.host, number >> 32, number as u32),
            origin: [node.host.as_str(), node.realm.as_str()],
        };
        start.append(&mut request, |request| {
            request
                .put(id::DESTINATION_HOST, &self.server.host)
                .put(id::DESTINATION_REALM, &self.server.realm);
            request.put(id::USER_NAME, impi.text()).raw(&body);
        });
        Ok(Some(request).filter(|_| !body.is_empty()))
    }

    /// Acts on the answer. Silence comes here as the router's 3002.
    pub fn settle(&self, answer: &Message, may_retry: bool, shelf: &mut Shelf, context: &Context) -> Sequel {
        let outcome = answer.outcome().unwrap_or_default();
        let is_transient =
            !outcome.is_experimental && matches!(outcome.code, result::UNABLE_TO_DELIVER | result::TOO_BUSY);
        let failure = if is_transient && may_retry { Sequel::Retry } else { Sequel::GivenUp };
        if self.command() == command::REGISTRATION_TERMINATION {
            let is_done = self.keep_emergencies(answer, shelf, context) || outcome.is_success();
            return if is_done || outcome == outcome::USER_UNKNOWN { Sequel::Done } else { failure };
        }
        let Some((id, set)) = self.served(shelf) else { return Sequel::Done };
        let (record, notices) = shelf.edit(id);
        match (outcome, &mut record.state.server) {
            (Outcome::SUCCESS, _) => {
                record.state.sets[set].is_stale &= !matches!(self.news, News::Update { profile: true, .. })
            }
            (outcome::TOO_MUCH_DATA | outcome::NOT_SUPPORTED_USER_DATA, _) => {
                shelf.deregister(id, self.impi.key(), Reason::ServerChange, None);
            }
            // It has lost this registration, and may still have another private identity's.
            (outcome::USER_UNKNOWN, _) => {
                let standing = &mut record.state.sets[set];
                let named = record.subscription.private(self.impi.key());
                let private = standing
                    .registered()
                    .find(|&other| Some(other) == named)
                    .or(standing.registered().next());
                standing.deregister(private);
                notices.extend(record.notice(set, None, self.news.clone()));
                record.state.tidy();
            }
            (outcome::FEATURE_UNSUPPORTED, Some(server)) if server.has(feature::SHARED_IFC) => {
                server.features &= !feature::SHARED_IFC;
                notices.push(self.clone());
            }
            _ => {
                record.state.sets[set].is_stale = true;
                return failure;
            }
        }
        Sequel::Done
    }

    /// For one that is given up without an answer.
    pub fn abandon(&self, shelf: &mut Shelf) {
        if let Some((id, set)) = self.served(shelf) {
            shelf.edit(id).0.state.sets[set].is_stale = true;
        }
    }

    /// The S-CSCF keeps a set that has an emergency registration, so a call back must still find it.
    fn keep_emergencies(&self, answer: &Message, shelf: &mut Shelf, context: &Context) -> bool {
        let mut has_any = false;
        for pair in answer.avps().with(id::IDENTITY_WITH_EMERGENCY_REGISTRATION) {
            has_any = true;
            let impu = pair.find(id::PUBLIC_IDENTITY).and_then(|avp| avp.text()).unwrap_or_default();
            let found = shelf.public(&Sought::public(impu, context.shape)).map(|(id, set, _)| (id, set));
            let Some((id, set)) = found.filter(|&found| Some(found) == self.subject(shelf)) else { continue };
            let Record { subscription, state, .. } = shelf.edit(id).0;
            if state.server.get_or_insert_with(|| self.server.clone()).is(&self.server)
                && !state.sets[set].is_served()
            {
                state.sets[set] = Standing {
                    is_kept: true,
                    kept_for: subscription.private(self.impi.key()),
                    ..state.sets[set].clone()
                };
            }
        }
        has_any
    }
}
