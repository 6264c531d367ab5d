//! As much of a SIP request (RFC 3261 7) as filter criteria look at.

use std::str::FromStr;

/// RFC 3261 7.3.3, and IANA's registry.
const COMPACT: [(&str, &str); 19] = [
    ("a", "accept-contact"),
    ("b", "referred-by"),
    ("c", "content-type"),
    ("d", "request-disposition"),
    ("e", "content-encoding"),
    ("f", "from"),
    ("i", "call-id"),
    ("j", "reject-contact"),
    ("k", "supported"),
    ("l", "content-length"),
    ("m", "contact"),
    ("o", "event"),
    ("r", "refer-to"),
    ("s", "subject"),
    ("t", "to"),
    ("u", "allow-events"),
    ("v", "via"),
    ("x", "session-expires"),
    ("y", "identity"),
];

pub struct SipRequest {
    pub method: String,
    pub uri: String,
    /// By their full names, in lower case.
    headers: Vec<(String, String)>,
    body: Vec<String>,
}

fn full_name(name: &str) -> String {
    let name = name.trim().to_lowercase();
    COMPACT.iter().find(|(compact, _)| *compact == name).map_or(name, |(_, full)| (*full).into())
}

impl FromStr for SipRequest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let mut lines = text.trim_start().lines();
        let mut start = lines.next().unwrap_or_default().split_whitespace();
        let (Some(method), Some(uri)) = (start.next(), start.next().filter(|uri| uri.contains(':'))) else {
            return Err("a SIP request starts like `INVITE sip:bob@ims.example.org SIP/2.0`".into());
        };
        let mut headers = Vec::<(String, String)>::new();
        for line in lines.by_ref().take_while(|line| !line.trim().is_empty()) {
            match (headers.last_mut().filter(|_| line.starts_with([' ', '\t'])), line.split_once(':')) {
                (Some((_, folded)), _) => *folded += &format!(" {}", line.trim()),
                (None, Some((name, value))) => headers.push((full_name(name), value.trim().into())),
                (None, None) => {
                    return Err(format!("{line:?} is not a header: a blank line comes before the body"));
                }
            }
        }
        Ok(Self {
            method: method.to_uppercase(),
            uri: uri.into(),
            headers,
            body: lines.map(Into::into).collect(),
        })
    }
}

impl SipRequest {
    pub fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let wanted = full_name(name);
        self.headers.iter().filter(move |(name, _)| *name == wanted).map(|(_, value)| value.as_str())
    }

    /// What follows `kind=` on each such line of the body.
    pub fn sdp(&self, kind: &str) -> impl Iterator<Item = &str> {
        let kind = kind.trim_end_matches('=');
        self.body.iter().filter_map(move |line| line.trim().strip_prefix(kind)?.strip_prefix('='))
    }

    /// Whether it asks for a registration to end.
    pub fn expires_now(&self) -> bool {
        let parameters = self.values("contact").flat_map(|contact| contact.split(';'));
        let of_contact = parameters.filter_map(|parameter| parameter.trim().strip_prefix("expires="));
        of_contact.chain(self.values("expires")).next() == Some("0")
    }
}
