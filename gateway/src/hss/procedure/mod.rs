//! The procedures that call servers start. Each takes its steps in the order of TS 29.228, Release 6, but
//! where later releases say otherwise.

mod assign;
mod authenticate;
mod query;

use gateway_ebpf::table::Shape;

pub(super) use self::authenticate::write_digest;
use super::profile::Catalog;
use super::{RecordId, Server, Shelf, Sought, Vault};
use crate::config::{Name, Node};
use crate::cx::{self, feature, outcome};
use crate::route::reply::{self, Reply};
use crate::wire::{Builder, Fault, Message, Outcome, VENDOR_3GPP, command, id, result};

const FEATURES: u32 = feature::SHARED_IFC | feature::RESTORATION | feature::PCSCF_RESTORATION;
/// As many as a subscription may have.
const MAX_PUBLICS: usize = super::written::MAX_PUBLICS;
const MAX_SERVER_NAME: usize = 255;

/// What the procedures need besides the subscriptions.
pub struct Context<'a> {
    pub node: &'a Node,
    pub shape: &'a Shape,
    pub catalog: &'a Catalog,
    /// `None` while the key cannot be had.
    pub vault: Option<&'a Vault>,
    /// Fills a buffer from a cryptographic source, and says whether it could.
    pub random: fn(&mut [u8]) -> bool,
}

pub(super) enum Refusal {
    With(Outcome),
    Fault(Fault),
}

impl From<Outcome> for Refusal {
    fn from(outcome: Outcome) -> Self {
        Self::With(outcome)
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

type Verdict<T = Outcome> = Result<T, Refusal>;

fn unable(reason: &'static str) -> Fault {
    Fault::new(result::UNABLE_TO_COMPLY, reason)
}

/// A request that keeps to its grammar.
pub struct Question<'a> {
    pub message: Message<'a>,
    private: Option<Sought<'a>>,
    publics: Vec<Sought<'a>>,
}

/// The private and the public identity of a request, which belong together.
struct Pair {
    id: RecordId,
    private: usize,
    set: usize,
}

impl<'a> Question<'a> {
    pub fn new(message: Message<'a>, shape: &Shape) -> Result<Self, Fault> {
        cx::check(&message)?;
        if command::is_from_server(message.header.command) {
            return Err(Fault::new(
                result::COMMAND_UNSUPPORTED,
                "an HSS sends this command, and does not take it",
            ));
        }
        if let Some(excess) = message.avps().with(id::PUBLIC_IDENTITY).nth(MAX_PUBLICS) {
            return Err(Fault::about(
                &excess,
                result::AVP_OCCURS_TOO_MANY_TIMES,
                "there are too many identities",
            ));
        }
        let all =
            |id| message.avps().with(id).map(|avp| Sought::public(avp.text().unwrap_or_default(), shape));
        let mut publics: Vec<_> = all(id::PUBLIC_IDENTITY).collect();
        // An S-CSCF that knows which wildcard an identity falls under says so, and that counts.
        if message.header.command == command::SERVER_ASSIGNMENT && publics.len() <= 1 {
            let wildcarded = all(id::WILDCARDED_PUBLIC_IDENTITY).chain(all(id::WILDCARDED_IMPU)).next();
            publics = wildcarded.map_or(publics, |wildcarded| vec![wildcarded]);
        }
        let private = message.text(id::USER_NAME).map(|text| Sought::private(text, shape));
        Ok(Self { message, private, publics })
    }

    /// The identities whose subscriptions must be on the shelf. The first one's nearly always has the rest.
    pub fn identities(&mut self) -> impl Iterator<Item = &mut Sought<'a>> {
        self.publics.iter_mut().chain(&mut self.private)
    }

    /// Appends the answer. `origin` is the gateway's, as for any answer of its own.
    pub fn answer(&self, shelf: &mut Shelf, context: &Context, origin: &[u8], out: &mut Vec<u8>) {
        let mut avps = Vec::new();
        let body = &mut Builder::avps(&mut avps);
        let verdict = self.features(body).and_then(|features| match self.message.header.command {
            command::USER_AUTHORIZATION => query::authorize(self, features, shelf, context, body),
            command::LOCATION_INFO => query::locate(self, features, shelf, context, body),
            command::MULTIMEDIA_AUTH => authenticate::authenticate(self, shelf, context, body),
            _ => assign::assign(self, features, shelf, context, body),
        });
        let reply = match &verdict {
            Ok(outcome) | Err(Refusal::With(outcome)) => Reply::Served(*outcome, &avps),
            Err(Refusal::Fault(fault)) => Reply::Refusal(fault),
        };
        reply::write(out, &self.message, &reply, origin);
    }

    /// Those that both sides support. The M bit demands all that are named (TS 29.229 7.2.1).
    fn features(&self, body: &mut Builder) -> Verdict<u32> {
        let (mut common, mut is_offered, mut is_met) = (0, false, true);
        for group in self.message.avps().with(id::SUPPORTED_FEATURES) {
            let [vendor, list, bits] = [id::VENDOR_ID, id::FEATURE_LIST_ID, id::FEATURE_LIST]
                .map(|id| group.find(id).and_then(|avp| avp.u32()).unwrap_or(0));
            let ours = if (vendor, list) == (VENDOR_3GPP, feature::LIST_ID) { FEATURES } else { 0 };
            (common, is_offered) = (common | bits & ours, true);
            is_met &= !group.is_mandatory() || bits & !ours == 0;
        }
        if is_offered {
            feature::write(body, FEATURES);
        }
        if is_met { Ok(common) } else { Err(outcome::FEATURE_UNSUPPORTED.into()) }
    }

    fn has_flag(&self, id: id::Id, bit: u32) -> bool {
        self.message.u32(id).is_some_and(|flags| flags & bit != 0)
    }

    /// The first two steps of UAR and MAR. Only a distinct identity of a user can register.
    fn pair(&self, shelf: &Shelf) -> Verdict<Pair> {
        let private = self.private.as_ref().and_then(|sought| shelf.private(sought));
        let public = self.publics.first().and_then(|sought| shelf.public(sought));
        let public = public.filter(|(.., public)| !public.psi && !public.impu.is_wildcard());
        let ((owner, private), (id, set, _)) = private.zip(public).ok_or(outcome::USER_UNKNOWN)?;
        if owner != id || !shelf.records[&id].subscription.sets[set].privates.contains(&private) {
            return Err(outcome::IDENTITIES_DONT_MATCH.into());
        }
        Ok(Pair { id, private, set })
    }

    /// The S-CSCF that asks.
    fn server(&self, features: u32) -> Result<Server, Fault> {
        let text = |id, is_sound: fn(&str) -> bool| {
            let avp = self.message.find(id).ok_or_else(|| Fault::missing(id))?;
            let text = avp.text().filter(|text| is_sound(text)).map(String::from);
            text.ok_or_else(|| Fault::about(&avp, result::INVALID_AVP_VALUE, "this is not a usable name"))
        };
        let is_name = |text: &str| Name::is_valid(text.as_bytes());
        let host = text(id::ORIGIN_HOST, is_name)?;
        // The router's own Route-Record is the last.
        let via = self.message.avps().with(id::ROUTE_RECORD).last().and_then(|avp| avp.text());
        Ok(Server {
            name: text(id::SERVER_NAME, |name| {
                name.len() <= MAX_SERVER_NAME && !name.contains(char::is_control)
            })?,
            realm: text(id::ORIGIN_REALM, is_name)?,
            via: via.filter(|via| !via.eq_ignore_ascii_case(&host)).map(Into::into),
            host,
            features,
        })
    }
}

pub(super) fn too_long() -> Fault {
    unable("the user's profile is too long")
}
