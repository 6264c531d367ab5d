//! SIP endpoints on UDP.

use std::net::UdpSocket;
use std::time::Duration;

use data_encoding::{BASE64, HEXLOWER};
use dgw::lab::REALM;
use md5::{Digest, Md5};

use crate::support::{PATIENCE, sim};

/// As in `icscf.cfg` and `scscf.cfg`. Each test has a namespace to itself.
pub const ICSCF: &str = "127.0.0.1:5060";
pub const SCSCF: &str = "127.0.0.1:6060";

/// A phone, or an S-CSCF.
pub struct Sip(UdpSocket);

fn status(response: &str) -> u32 {
    response["SIP/2.0 ".len()..][..3].parse().unwrap()
}

impl Sip {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn uri(&self) -> String {
        format!("sip:{}", self.0.local_addr().unwrap())
    }

    fn send(&self, to: &str, (method, number): (&str, u32), user: &str, expires: u32, headers: &str) {
        let (own, contact) = (self.0.local_addr().unwrap(), self.uri());
        let target = if method == "REGISTER" { &format!("sip:{REALM}") } else { user };
        let request = format!(
            "{method} {target} SIP/2.0\r\n\
             Via: SIP/2.0/UDP {own};branch=z9hG4bK{}\r\n\
             From: <{user}>;tag=1\r\n\
             To: <{user}>\r\n\
             Call-ID: {}\r\n\
             CSeq: {number} {method}\r\n\
             Contact: <{contact}>;expires={expires}\r\n\
             P-Visited-Network-ID: {REALM}\r\n\
             {headers}Content-Length: 0\r\n\r\n",
            fastrand::u64(..),
            own.port(),
        );
        self.0.send_to(request.as_bytes(), to).unwrap();
    }

    /// Sends the I-CSCF a request about `user`, from a new phone.
    pub fn call(method: &str, user: &str) -> Self {
        let phone = Self::new();
        phone.send(ICSCF, (method, 1), user, 600, "");
        phone
    }

    /// The status of an OPTIONS, or zero if the server does not listen yet.
    pub fn probe(server: &str, user: &str) -> u32 {
        let phone = Self::new();
        phone.0.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        phone.send(server, ("OPTIONS", 1), user, 600, "");
        phone.try_receive().map_or(0, |response| status(&response))
    }

    fn try_receive(&self) -> Option<String> {
        let mut buffer = [0; 4096];
        let len = self.0.recv(&mut buffer).ok()?;
        let message = String::from_utf8_lossy(&buffer[..len]);
        if message.starts_with("SIP/2.0 1") { self.try_receive() } else { Some(message.into()) }
    }

    /// The next message, but for provisional responses.
    pub fn receive(&self) -> String {
        self.try_receive().expect("a SIP message comes")
    }
}

pub enum Secret {
    /// With the highest sequence number that it has taken.
    Sim {
        sqn: u64,
    },
    Password(&'static str),
}

pub struct Phone {
    sip: Sip,
    user: &'static str,
    pub secret: Secret,
    pub resynchronisations: u32,
    number: u32,
}

impl Phone {
    pub fn new(user: &'static str, secret: Secret) -> Self {
        Self { sip: Sip::new(), user, secret, resynchronisations: 0, number: 0 }
    }

    /// Answers challenges until there is a final status.
    pub fn register(&mut self, expires: u32) -> u32 {
        let mut proof = r#"nonce="", response="""#.to_owned();
        for _ in 0..6 {
            self.number += 1;
            let name = &self.user["sip:".len()..];
            let header = format!(
                "Authorization: Digest username=\"{name}\", realm=\"{REALM}\", uri=\"sip:{REALM}\", {proof}\r\n"
            );
            self.sip.send(ICSCF, ("REGISTER", self.number), self.user, expires, &header);
            let own = format!("CSeq: {} REGISTER", self.number);
            let response =
                std::iter::repeat_with(|| self.sip.receive()).find(|message| message.contains(&own)).unwrap();
            match response.split("nonce=\"").nth(1).and_then(|rest| rest.split('"').next()) {
                Some(nonce) if status(&response) == 401 => proof = self.prove(name, nonce),
                _ => return status(&response),
            }
        }
        panic!("the challenges do not end")
    }

    /// RFC 2617 3.2.2, and RFC 3310 3.
    fn prove(&mut self, name: &str, nonce: &str) -> String {
        let (password, auts) = match &mut self.secret {
            Secret::Password(password) => (password.as_bytes().to_vec(), String::new()),
            Secret::Sim { sqn } => {
                let (milenage, challenge) = (sim::milenage(), BASE64.decode(nonce.as_bytes()).unwrap());
                let [rand, autn] = challenge.as_chunks().0 else { panic!("{nonce} is not RAND and AUTN") };
                let theirs = milenage.sqn_of_autn(rand, autn).expect("the network knows the key");
                if theirs > *sqn {
                    *sqn = theirs;
                    (milenage.vector(rand, 0, 0).res.into(), String::new())
                } else {
                    self.resynchronisations += 1;
                    (Vec::new(), format!(", auts=\"{}\"", BASE64.encode(&milenage.auts(rand, *sqn))))
                }
            }
        };
        let md5 = |bytes: &[u8]| HEXLOWER.encode(&Md5::digest(bytes));
        let ha1 = md5(&[format!("{name}:{REALM}:").as_bytes(), &password].concat());
        let ha2 = md5(format!("REGISTER:sip:{REALM}").as_bytes());
        let response = md5(format!("{ha1}:{nonce}:00000001:c:auth:{ha2}").as_bytes());
        format!(r#"nonce="{nonce}", response="{response}", qop=auth, nc=00000001, cnonce="c"{auts}"#)
    }

    /// Another phone calls `user`, and this one answers.
    pub fn assert_takes_call(&self, user: &str) {
        let (caller, own) = (Sip::call("INVITE", user), format!("To: <{user}>"));
        let invite = std::iter::repeat_with(|| self.sip.receive())
            .find(|message| message.starts_with("INVITE") && message.contains(&own));
        let is_echoed =
            |line: &&str| ["Via", "From", "To", "Call-ID", "CSeq"].iter().any(|name| line.starts_with(name));
        let headers: String = invite.unwrap().split_inclusive('\n').filter(is_echoed).collect();
        self.sip
            .0
            .send_to(format!("SIP/2.0 200 OK\r\n{headers}Content-Length: 0\r\n\r\n").as_bytes(), SCSCF)
            .unwrap();
        assert_eq!(status(&caller.receive()), 200);
    }
}
