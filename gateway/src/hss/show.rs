//! A subscription for people and for the API. It says which keys there are, and holds none.

use serde_json::{Value, json};

use super::Record;
use super::subscription::Scheme;

impl Record {
    pub fn show(&self) -> Value {
        let (subscription, state) = (&self.subscription, &self.state);
        let impi = |private: usize| subscription.privates[private].impi.text();
        let privates = subscription.privates.iter().zip(&state.privates).map(|(private, authentication)| {
            json!({
                "impi": private.impi.text(),
                "schemes": Vec::from_iter(Scheme::ALL.into_iter().filter(|&scheme| private.can_use(scheme))),
                "scheme": private.scheme,
                "amf": private.aka.as_ref().map(|aka| format!("{:04x}", aka.amf)),
                "sqn": private.aka.as_ref().map(|_| authentication.sqn),
                "digest_realm": private.digest.as_ref().map(|digest| &digest.realm),
                "lines": private.lines,
                "address": private.address,
            })
        });
        let sets = subscription.sets.iter().zip(&state.sets).map(|(set, standing)| {
            let publics = set.publics.iter().map(|public| {
                json!({
                    "identity": public.impu.text(),
                    "barred": public.barred,
                    "profile": public.profile,
                    "display_name": public.display_name,
                    "psi": public.psi,
                    "server": public.server,
                })
            });
            json!({
                "impu": Vec::from_iter(publics),
                "impi": Vec::from_iter(set.privates.iter().copied().map(impi)),
                "state": standing.name(),
                "registered": Vec::from_iter(standing.registered().map(impi)),
                "pending": Vec::from_iter(standing.pending.iter().copied().map(impi)),
                "stored_contacts": standing.registrations.iter().map(|each| each.restoration.contacts().count()).sum::<usize>(),
                "stale": standing.is_stale,
            })
        });
        json!({
            "pool": self.pool,
            "scscf": state.server.as_ref().map(|server| json!({ "name": server.name, "host": server.host, "via": server.via })),
            "privates": Vec::from_iter(privates),
            "sets": Vec::from_iter(sets),
            "capabilities": subscription.capabilities,
            "charging": subscription.charging,
            "roaming": subscription.roaming,
            "disabled": subscription.disabled,
            "loose_route": subscription.loose_route,
        })
    }
}
