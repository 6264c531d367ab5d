//! The HSS on a shelf in memory. Requests, answers and states are written as short texts, so that a table
//! shows a whole procedure.

mod authentication;
mod files;
mod notices;
mod procedures;

use std::path::Path;

use super::file::{self, Item, Source};
use super::profile::Catalog;
use super::{Context, Defaults, Effect, Notice, Question, Record, Shelf, Sought, Vault};
use crate::config::Config;
use crate::cx::{self, feature};
use crate::lab::{Query, User};
use crate::locate::{Wildcard, shape_for};
use crate::peer::Identity;
use crate::route::reply::{self, Reply};
use crate::table::Reading;
use crate::wire::dictionary::{self, AVPS, COMMANDS};
use crate::wire::{Avp, Builder, Message, VENDOR_3GPP, avp_flag, id};

const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

/// A family with four private identities, a user who is switched off, and two services.
const SUBSCRIBERS: &str = r#"
[profiles]
voicemail = '''<ServiceProfile><SharedIFCSetID>7</SharedIFCSetID></ServiceProfile>'''
"shared:7" = '''<InitialFilterCriteria><Priority>1</Priority>
    <ApplicationServer><ServerName>sip:vm</ServerName></ApplicationServer></InitialFilterCriteria>'''

[[subscription]]
roaming = ["*.partner"]
capabilities = { mandatory = [1], optional = [2], servers = ["sip:liked"] }
charging = { ccf = ["aaa://ccf"] }
privates = [
    { impi = "a@x", k = "465b5ce8b199b49faa5f0a2ee238a6bc", opc = "cd63cb71954a9f4e48a5994e37a02baf", sqn = 32 },
    { impi = "b@x", password = "secret" },
    { impi = "n@x", lines = ["line-1", "line-2"], password = "secret" },
    { impi = "g@x", address = "192.0.2.7" },
]
sets = [
    { impi = "a@x", impu = ["sip:a@x", "tel:+1555", { identity = "sip:temporary@x", barred = true }] },
    { impu = "sip:home@x", profile = "voicemail" },
    { impi = "a@x", impu = [{ identity = "sip:barred@x", barred = true }], profile = "voicemail" },
    { impi = "b@x", impu = ["sip:pbx@x", "sip:pbx-!.*!@x"] },
]

[[subscription]]
disabled = true
privates = [{ impi = "off@x", password = "secret" }]
sets = [{ impu = "sip:off@x", profile = "voicemail" }]

[[subscription]]
privates = [{ impi = "service@x" }]
sets = [
    { impu = [{ identity = "sip:conf-![0-9]+!@x", psi = true }], profile = "voicemail" },
    { impu = [{ identity = "sip:direct@x", psi = true, server = "sip:as" }] },
]
"#;

struct Hss {
    config: Config,
    shelf: Shelf,
    catalog: Catalog,
    vault: Vault,
}

impl Hss {
    fn empty() -> Self {
        let config = Config::parse("node = { host = 'hss', realm = 'x' }", Path::new("dgw.toml")).unwrap();
        Self { config, shelf: Shelf::default(), catalog: Catalog::default(), vault: Vault::new("key") }
    }

    /// With [`SUBSCRIBERS`], after these requests.
    fn after(requests: &[&str]) -> Self {
        let mut hss = Self::empty();
        hss.import(SUBSCRIBERS).unwrap();
        for request in requests {
            assert!(
                Message::known(&hss.exchange(request, |_| ())).outcome().unwrap().is_success(),
                "{request}"
            );
        }
        hss
    }

    /// An error has its line, and not its path.
    fn import(&mut self, content: impl AsRef<[u8]>) -> Result<Vec<Effect>, String> {
        let (file, mut effects) = (tempfile::NamedTempFile::new().unwrap(), Vec::new());
        std::fs::write(&file, content).unwrap();
        let source =
            Source { path: file.path(), reading: Reading::default(), name: None, may_include: false };
        let defaults =
            Defaults { shape: &shape_for(&self.config), vault: &self.vault, realm: "x", domain: None };
        let outcome = file::read(&source, &defaults, &mut |_, item| match item {
            Item::Profile { name, profile, .. } => self.catalog.insert(&name, *profile),
            Item::Subscription(draft) => {
                self.shelf.provision(*draft, "local").map(|effect| effects.push(effect))
            }
        });
        self.catalog.wildcards =
            self.shelf.owners.keys().filter_map(|key| Wildcard::parse(key)?.ok()).collect();
        outcome.map(|()| effects).map_err(|error| format!("{}: {}", error.line.unwrap_or(0), error.message))
    }

    fn with_context<T>(&mut self, work: impl FnOnce(&mut Shelf, &Context) -> T) -> T {
        let random = |buffer: &mut [u8]| getrandom::fill(buffer).is_ok();
        let (node, shape) = (&self.config.node, &shape_for(&self.config));
        work(
            &mut self.shelf,
            &Context { node, shape, catalog: &self.catalog, vault: Some(&self.vault), random },
        )
    }

    fn exchange(&mut self, text: &str, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
        let (request, mut answer) = (request(text, more), Vec::new());
        self.with_context(|shelf, context| {
            let (request, origin) = (Message::known(&request), reply::origin_avps(context.node));
            match Question::new(request, context.shape) {
                Ok(mut question) => {
                    question.identities().for_each(|sought| sought.widen(&context.catalog.wildcards));
                    question.answer(shelf, context, &origin, &mut answer);
                }
                Err(fault) => reply::write(&mut answer, &request, &Reply::Refusal(&fault), &origin),
            }
        });
        assert_eq!(cx::check(&Message::known(&answer)), Ok(()), "the answer to {text}");
        assert!(self.shelf.records.values().all(|record| record.state.fits(&record.subscription)));
        answer
    }

    fn ask(&mut self, text: &str) -> String {
        summary(&self.exchange(text, |_| ()))
    }

    fn record(&self, identity: &str) -> &Record {
        let sought = Sought::either(identity, &shape_for(&self.config));
        &self.shelf.records[&self.shelf.find(&sought).unwrap().0]
    }

    /// For each S-CSCF: its name, and then each set that it has, with who is registered, `kept`, and `?` before
    /// those who are pending.
    fn state(&self) -> String {
        let of_record = |Record { subscription, state, .. }: &Record| {
            let user = |private: usize| subscription.privates[private].impi.text().replace("@x", "");
            let sets = subscription.sets.iter().zip(&state.sets).filter_map(|(set, standing)| {
                let pending = standing.pending.iter().map(|&private| format!("?{}", user(private)));
                let marks: Vec<_> = standing
                    .registered()
                    .map(user)
                    .chain(standing.is_kept.then(|| "kept".into()))
                    .chain(pending)
                    .collect();
                (!marks.is_empty()).then(|| {
                    format!(" {}={}", &set.publics[0].impu.text()[4..].replace("@x", ""), marks.join(","))
                })
            });
            Some(format!("{}:{}", &state.server.as_ref()?.name[4..], sets.collect::<String>()))
        };
        self.shelf.records.values().filter_map(of_record).collect::<Vec<_>>().join("; ")
    }

    /// Takes the notices, each with its request. Those that events have overtaken are left out.
    fn take_notices(&mut self) -> Vec<(Notice, Vec<u8>)> {
        self.with_context(|shelf, context| {
            let sent = |notice: Notice| {
                let request = notice.request(shelf, context, 1).unwrap()?;
                assert_eq!(cx::check(&Message::known(&request)), Ok(()));
                Some((notice, request))
            };
            let notices = shelf.notices.clone();
            let all = notices.into_iter().filter_map(sent).collect();
            shelf.notices.clear();
            all
        })
    }

    fn notices(&mut self) -> Vec<String> {
        self.take_notices().iter().map(|(_, request)| summary(request)).collect()
    }
}

/// A command, and then words: identities, `at=` the S-CSCF, `features=` and `Features=` with the M bit, `flow=`
/// a contact to restore, `scheme=`, and any AVP by its name.
fn request(text: &str, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let (command, words) = text.split_once(' ').unwrap();
    let pairs: Vec<_> = words.split(' ').map(|word| word.split_once('=').unwrap_or(("", word))).collect();
    let all = |key: &'static str| pairs.iter().filter(move |(name, _)| *name == key).map(|&(_, value)| value);
    let or = |key, default| all(key).next().unwrap_or(default);
    let from = &Identity { host: or("at", "one").parse().unwrap(), realm: "x".parse().unwrap() };
    let (query, mut out) = (
        Query {
            command: dictionary::by_name(COMMANDS, command).unwrap(),
            number: 1,
            from,
            realm: "x",
            user: &User::default(),
        },
        Vec::new(),
    );
    query.write_bare(&mut out, |request| {
        for &(name, value) in &pairs {
            match (name, dictionary::by_name(AVPS, name)) {
                ("", _) => {
                    _ = request
                        .put(if value.contains(':') { id::PUBLIC_IDENTITY } else { id::USER_NAME }, value)
                }
                ("type", _) if command == "SAR" => {
                    _ = request.u32(id::SERVER_ASSIGNMENT_TYPE, value.parse().unwrap())
                }
                ("type", _) => _ = request.u32(id::USER_AUTHORIZATION_TYPE, value.parse().unwrap()),
                ("features", _) => feature::write(request, value.parse().unwrap()),
                ("Features", _) => {
                    request.flagged_group(id::SUPPORTED_FEATURES, avp_flag::MANDATORY, |group| {
                        group
                            .u32(id::VENDOR_ID, VENDOR_3GPP)
                            .u32(id::FEATURE_LIST_ID, 1)
                            .u32(id::FEATURE_LIST, value.parse().unwrap());
                    });
                }
                (_, Some(avp)) => _ = request.put(avp.id, avp.kind.encode(value).unwrap()),
                _ => assert!(
                    ["at", "visited", "has", "scheme", "count", "flow", "auts"].contains(&name),
                    "{name}"
                ),
            }
        }
        if all("flow").next().is_some() {
            request.group(id::SCSCF_RESTORATION_INFO, |info| {
                info.put(id::USER_NAME, or("", ""));
                for flow in all("flow") {
                    let contact = format!(
                        "<sip:phone>{}",
                        if flow == "plain" { String::new() } else { format!(";reg-id={flow}") }
                    );
                    info.group(id::RESTORATION_INFO, |info| {
                        _ = info.put(id::PATH, "p").put(id::CONTACT, contact)
                    });
                }
            });
        }
        let server = format!("sip:{}", from.host);
        match command {
            "UAR" => _ = request.put(id::VISITED_NETWORK_IDENTIFIER, or("visited", "x")),
            "SAR" => {
                _ = request
                    .put(id::SERVER_NAME, server)
                    .u32(id::USER_DATA_ALREADY_AVAILABLE, or("has", "0").parse().unwrap())
            }
            "MAR" => {
                request
                    .put(id::SERVER_NAME, server)
                    .u32(id::SIP_NUMBER_AUTH_ITEMS, or("count", "1").parse().unwrap());
                request.group(id::SIP_AUTH_DATA_ITEM, |item| {
                    item.put(id::SIP_AUTHENTICATION_SCHEME, or("scheme", "unknown").replace('_', " "));
                    all("auts").for_each(|hex| {
                        _ = item.put(
                            id::SIP_AUTHORIZATION,
                            data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap(),
                        )
                    });
                });
            }
            _ => {}
        }
        more(request);
    });
    out
}

/// The result, with `x` before an experimental one, or else the command; and then what the message carries.
fn summary(bytes: &[u8]) -> String {
    let message = Message::known(bytes);
    let text = |avp: Avp| String::from_utf8_lossy(avp.data).into_owned();
    let inner = |avp: Avp, id| avp.avps().with(id).map(text).collect::<Vec<_>>().join(",");
    let word = |avp: Avp| {
        Some(match avp.id {
            id::DESTINATION_HOST | id::USER_NAME | id::PUBLIC_IDENTITY if message.header.is_request() => {
                text(avp)
            }
            id::SERVER_NAME | id::WILDCARDED_PUBLIC_IDENTITY => text(avp),
            id::SERVER_CAPABILITIES => "capabilities".into(),
            id::USER_DATA if text(avp).contains("<SharedIFCSetID>7<") => "shared-profile".into(),
            id::USER_DATA => "profile".into(),
            id::CHARGING_INFORMATION => "charging".into(),
            id::ASSOCIATED_REGISTERED_IDENTITIES => format!("with={}", inner(avp, id::USER_NAME)),
            id::SCSCF_RESTORATION_INFO => {
                let contacts = avp.avps().with(id::RESTORATION_INFO).map(|info| inner(info, id::CONTACT));
                format!(
                    "restore={}",
                    contacts.collect::<String>().replace("<sip:phone>", "*").replace(";reg-id=", "")
                )
            }
            id::SIP_AUTH_DATA_ITEM => inner(avp, id::SIP_AUTHENTICATION_SCHEME),
            id::DEREGISTRATION_REASON => {
                dictionary::values_of(id::REASON_CODE)[avp.find(id::REASON_CODE)?.u32()? as usize].into()
            }
            id::FAILED_AVP => format!("failed={}", dictionary::entry(avp.avps().next()?.ok()?.id)?.0),
            _ => return None,
        })
    };
    let result = message
        .outcome()
        .map(|outcome| format!("{}{}", if outcome.is_experimental { "x" } else { "" }, outcome.code));
    let lead = result.unwrap_or_else(|| dictionary::name_of(COMMANDS, message.header.command));
    [lead].into_iter().chain(message.avps().flatten().filter_map(word)).collect::<Vec<_>>().join(" ")
}
