//! A request with the AVPs that routing needs, found in one walk.

use gateway_ebpf::load::Urgency;

use crate::config::Name;
use crate::cx::EMERGENCY_REGISTRATION;
use crate::locate::Spelling;
use crate::wire::{Avp, Fault, Message, id, result};

/// DRMP's default, PRIORITY_10. Lower numbers come first (RFC 7944 9.1).
const DEFAULT_PRIORITY: u32 = 10;
/// Subscription-Id-Type's END_USER_E164 and END_USER_SIP_URI.
const END_USER_E164: u32 = 0;
const END_USER_SIP_URI: u32 = 2;

pub struct Request<'a> {
    pub message: Message<'a>,
    pub session: Option<Avp<'a>>,
    pub host: Option<Avp<'a>>,
    pub realm: Option<Avp<'a>>,
    public: Option<Avp<'a>>,
    pub urgency: Urgency,
    /// Whether the asker does its own overload control.
    pub offers_overload_control: bool,
    /// Whether it has passed through this gateway before.
    pub has_looped: bool,
    /// Whether Destination-Host names this gateway.
    is_for_us: bool,
}

impl<'a> Request<'a> {
    #[inline]
    fn blank(message: Message<'a>) -> Self {
        Self {
            message,
            session: None,
            host: None,
            realm: None,
            public: None,
            urgency: Urgency::Normal,
            offers_overload_control: false,
            has_looped: false,
            is_for_us: false,
        }
    }

    /// Only for finding the identities of a request that may be malformed.
    pub(super) fn unchecked(message: Message<'a>) -> Self {
        Self { public: message.find(id::PUBLIC_IDENTITY), ..Self::blank(message) }
    }

    #[inline]
    pub fn survey(message: Message<'a>, own_name: &Name) -> Result<Self, Fault> {
        message.check_header()?;
        let mut request = Self::blank(message);
        let once = |place: &mut Option<Avp<'a>>, avp| match place.replace(avp) {
            None => Ok(()),
            Some(_) => {
                Err(Fault::about(&avp, result::AVP_OCCURS_TOO_MANY_TIMES, "a request has one destination"))
            }
        };
        for avp in message.avps() {
            let avp = avp?;
            match avp.id {
                id::SESSION_ID => _ = request.session.get_or_insert(avp),
                id::PUBLIC_IDENTITY => _ = request.public.get_or_insert(avp),
                id::DESTINATION_HOST => once(&mut request.host, avp)?,
                id::DESTINATION_REALM => once(&mut request.realm, avp)?,
                id::ROUTE_RECORD => request.has_looped |= own_name.is(avp.data),
                id::OC_SUPPORTED_FEATURES => request.offers_overload_control = true,
                id::SESSION_PRIORITY => request.urgency = Urgency::Emergency,
                id::UAR_FLAGS if avp.u32().is_some_and(|flags| flags & EMERGENCY_REGISTRATION != 0) => {
                    request.urgency = Urgency::Emergency;
                }
                id::DRMP if request.urgency != Urgency::Emergency => {
                    request.urgency = match avp.u32().unwrap_or(DEFAULT_PRIORITY) {
                        ..DEFAULT_PRIORITY => Urgency::High,
                        DEFAULT_PRIORITY => Urgency::Normal,
                        _ => Urgency::Low,
                    };
                }
                _ => {}
            }
        }
        request.is_for_us = request.host.is_some_and(|host| own_name.is(host.data));
        Ok(request)
    }

    /// Destination-Host, if that names another node.
    pub fn named_host(&self) -> Option<&'a [u8]> {
        self.host.filter(|_| !self.is_for_us).map(|host| host.data)
    }

    pub fn realm_name(&self) -> &'a [u8] {
        self.realm.map_or(&[], |avp| avp.data)
    }

    /// Shows `visit` each of the subscriber's identities with its AVP, in the order in which they are
    /// tried, until it returns something. Only the first costs no further walk.
    #[inline]
    pub fn find_identity<T>(&self, mut visit: impl FnMut(Avp<'a>, Spelling<'a>) -> Option<T>) -> Option<T> {
        if let Some(found) = self.public.and_then(|avp| visit(avp, Spelling::Public(avp.data))) {
            return Some(found);
        }
        let all = |id| self.message.avps().with(id);
        let in_user_identity = |avp: Avp<'a>| match avp.id {
            id::PUBLIC_IDENTITY => Some((avp, Spelling::Public(avp.data))),
            id::MSISDN => Some((avp, Spelling::Tbcd(avp.data))),
            _ => None,
        };
        let in_subscription_id = |group: Avp<'a>| {
            let avp = group.find(id::SUBSCRIPTION_ID_DATA)?;
            Some(match group.find(id::SUBSCRIPTION_ID_TYPE)?.u32()? {
                END_USER_E164 => (avp, Spelling::E164(avp.data)),
                END_USER_SIP_URI => (avp, Spelling::Public(avp.data)),
                _ => (avp, Spelling::Private(avp.data)),
            })
        };
        (all(id::PUBLIC_IDENTITY).skip(1).map(|avp| (avp, Spelling::Public(avp.data))))
            .chain(
                all(id::USER_IDENTITY).flat_map(|group| group.avps().flatten().filter_map(in_user_identity)),
            )
            .chain(all(id::WILDCARDED_PUBLIC_IDENTITY).map(|avp| (avp, Spelling::Wildcarded(avp.data))))
            .chain(all(id::SUBSCRIPTION_ID).filter_map(in_subscription_id))
            .chain(all(id::USER_NAME).map(|avp| (avp, Spelling::Private(avp.data))))
            .take(Self::MAX_IDENTITIES)
            .find_map(|(avp, spelling)| visit(avp, spelling))
    }

    /// A longer list would let one request buy much work.
    const MAX_IDENTITIES: usize = 32;
}
