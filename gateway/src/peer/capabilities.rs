//! What CER and CEA say (RFC 6733 5.3).

use std::net::IpAddr;

use crate::config::{Name, Node};
use crate::wire::{Builder, Fault, Message, VENDOR_3GPP, application, id, result};

/// Inband-Security-Id's NO_INBAND_SECURITY.
const NO_INBAND_SECURITY: u32 = 0;
/// 3GPP's applications come from this range of identifiers.
const VENDOR_APPLICATIONS: u32 = 1 << 24;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub host: Name,
    pub realm: Name,
}

impl From<&Node> for Identity {
    fn from(node: &Node) -> Self {
        Self { host: node.host.clone(), realm: node.realm.clone() }
    }
}

impl Identity {
    pub fn write(&self, message: &mut Builder) {
        message.put(id::ORIGIN_HOST, &self.host).put(id::ORIGIN_REALM, &self.realm);
    }

    /// Who sent a CER or a CEA, if we can talk with them.
    ///
    /// Real peers leave out Host-IP-Address and set odd flags, so only what we rely on is checked. An
    /// agent has every application in common with every peer (RFC 6733 2.4).
    pub fn of_capabilities(message: &Message) -> Result<Self, Fault> {
        message.check()?;
        let name = |id| {
            let avp = message.find(id).ok_or_else(|| Fault::missing(id))?;
            Name::new(avp.data)
                .ok_or_else(|| Fault::about(&avp, result::INVALID_AVP_VALUE, "this is not a name"))
        };
        let identity = Self { host: name(id::ORIGIN_HOST)?, realm: name(id::ORIGIN_REALM)? };
        let mut security = message.avps().with(id::INBAND_SECURITY_ID).peekable();
        if security.peek().is_some() && security.all(|avp| avp.u32() != Some(NO_INBAND_SECURITY)) {
            return Err(Fault::new(
                result::NO_COMMON_SECURITY,
                "TLS must start before the CER, on a port of its own",
            ));
        }
        Ok(identity)
    }
}

/// Our end of one connection.
#[derive(Clone, Debug)]
pub struct Local {
    pub identity: Identity,
    pub addresses: Vec<IpAddr>,
    pub applications: Vec<u32>,
    /// Origin-State-Id: it grows with each start.
    pub state: u32,
}

impl Local {
    pub fn write_capabilities(&self, message: &mut Builder) {
        self.identity.write(message);
        for &address in &self.addresses {
            message.address(id::HOST_IP_ADDRESS, address);
        }
        message.u32(id::VENDOR_ID, 0).put(id::PRODUCT_NAME, "dgw").u32(id::ORIGIN_STATE_ID, self.state);
        message.u32(id::SUPPORTED_VENDOR_ID, VENDOR_3GPP).u32(id::AUTH_APPLICATION_ID, application::RELAY);
        // Kamailio sends Cx only to a peer that offers it in the vendor-specific form.
        for &application in &self.applications {
            message.u32(id::AUTH_APPLICATION_ID, application);
        }
        for &application in
            self.applications.iter().filter(|&&application| application >= VENDOR_APPLICATIONS)
        {
            message.for_3gpp(id::VENDOR_SPECIFIC_APPLICATION_ID, id::AUTH_APPLICATION_ID, application);
        }
    }
}
