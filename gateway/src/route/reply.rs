//! The answers that the gateway gives itself, in the order of the Dx grammar. XDP's `slf` module builds
//! the same bytes.

use crate::config::{Member, Node};
use crate::wire::{Builder, Fault, Message, NO_STATE_MAINTAINED, Outcome, application, command, id, result};

pub enum Reply<'a> {
    /// With a pool's [`redirect_avps`].
    Redirect(&'a [u8]),
    UserUnknown,
    Refusal(&'a Fault),
    /// The built-in HSS's, with its AVPs.
    Served(Outcome, &'a [u8]),
}

impl Reply<'_> {
    pub fn outcome(&self, application: u32) -> Outcome {
        match self {
            Self::Redirect(_) => Outcome::base(result::REDIRECT_INDICATION),
            Self::UserUnknown if is_for_hss(application) => Outcome::experimental(result::ERROR_USER_UNKNOWN),
            Self::UserUnknown => Outcome::base(result::USER_UNKNOWN),
            Self::Refusal(fault) => Outcome::base(fault.result),
            Self::Served(outcome, _) => *outcome,
        }
    }
}

fn is_for_hss(application: u32) -> bool {
    application::is_stateless(application) || application == application::SWX
}

pub fn origin_avps(node: &Node) -> Vec<u8> {
    let mut avps = Vec::new();
    Builder::avps(&mut avps)
        .u32(id::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
        .put(id::ORIGIN_HOST, &node.host)
        .put(id::ORIGIN_REALM, &node.realm);
    avps
}

/// Empty if there are no `members`.
pub fn redirect_avps<'a>(members: impl Iterator<Item = &'a Member>, cache_seconds: Option<u32>) -> Vec<u8> {
    let mut avps = Vec::new();
    members.for_each(|member| _ = Builder::avps(&mut avps).put(id::REDIRECT_HOST, &member.uri));
    // freeDiameter ignores a redirect that has one of these without the other.
    if let Some(seconds) = cache_seconds.filter(|_| !avps.is_empty()) {
        Builder::avps(&mut avps)
            .u32(id::REDIRECT_HOST_USAGE, super::redirects::ALL_USER)
            .u32(id::REDIRECT_MAX_CACHE_TIME, seconds);
    }
    avps
}

/// Appends the answer to `request`, which may be malformed. `origin` is from [`origin_avps`].
pub fn write(out: &mut Vec<u8>, request: &Message, reply: &Reply, origin: &[u8]) {
    /// The length of Auth-Session-State, which `origin` starts with.
    const STATE_LEN: usize = 12;
    let header = request.header;
    let (is_hss_application, outcome) = (is_for_hss(header.application), reply.outcome(header.application));
    let echo = |answer: &mut Builder, id| _ = request.find(id).map(|avp| answer.raw(avp.raw));
    Builder::append(out, header.answer(outcome.code), |answer| {
        echo(answer, id::SESSION_ID);
        if is_hss_application {
            answer.for_3gpp(id::VENDOR_SPECIFIC_APPLICATION_ID, id::AUTH_APPLICATION_ID, header.application);
        }
        outcome.write(answer);
        answer.raw(if is_hss_application { origin } else { &origin[STATE_LEN..] });
        match (reply, header.command) {
            (Reply::Redirect(avps), _) => _ = answer.raw(avps),
            // Kamailio cannot take an MAA without these, even an error.
            (_, command::MULTIMEDIA_AUTH) if header.application == application::CX => {
                for id in [id::USER_NAME, id::PUBLIC_IDENTITY] {
                    echo(answer, id);
                }
            }
            (_, command::CREDIT_CONTROL) => {
                for id in [id::AUTH_APPLICATION_ID, id::CC_REQUEST_TYPE, id::CC_REQUEST_NUMBER] {
                    echo(answer, id);
                }
            }
            _ => {}
        }
        match reply {
            Reply::Refusal(fault) => fault.write_details(answer),
            Reply::Served(_, avps) => _ = answer.raw(avps),
            _ => {}
        }
        request.avps().with(id::PROXY_INFO).for_each(|avp| _ = answer.raw(avp.raw));
    });
}
