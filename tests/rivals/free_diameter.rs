//! freeDiameter's daemon, as a relay.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use dgw::config::Transport;
use dgw::lab::REALM;

use super::process::{Process, folder_with};
use crate::support::certificates::Authority;
use crate::support::host;

pub const PROGRAM: &str = "freeDiameterd";

/// It lets in any name of the lab's realm.
pub struct FreeDiameter {
    name: String,
    config: String,
    scores: String,
    is_quiet: bool,
}

impl FreeDiameter {
    /// `name` in the lab's realm, without TLS on `listen`. In place of a loopback address it takes all.
    pub fn new(name: &str, listen: SocketAddr) -> Self {
        let config = format!(
            r#"Identity = "{}"; Realm = "{REALM}"; Port = {}; SecPort = 0;
            TLS_Cred = "{name}.pem", "{name}.key"; TLS_CA = "ca.pem";
            LoadExtension = "acl_wl.fdx" : "clients"; LoadExtension = "rt_default.fdx" : "scores";
            "#,
            host(name),
            listen.port(),
        );
        Self { name: name.into(), config, scores: String::new(), is_quiet: false }.also_on(listen.ip())
    }

    pub fn also_on(self, address: IpAddr) -> Self {
        self.with(&format!(r#"ListenOn = "{address}";"#))
    }

    /// Adds to its configuration file. Of two values for a setting, the later one holds.
    pub fn with(mut self, settings: &str) -> Self {
        self.config += settings;
        self.config.push('\n');
        self
    }

    /// The addresses share a port. They are numbers, so it has no name to look up.
    pub fn dialling(self, host: &str, transport: Transport, addresses: &[SocketAddr]) -> Self {
        let options = match transport {
            Transport::Tcp => "No_SCTP; No_TLS;",
            Transport::Tls => "No_SCTP;",
            Transport::Sctp => "No_TCP; No_TLS;",
        };
        let to: String = addresses.iter().map(|to| format!(r#"ConnectTo = "{}"; "#, to.ip())).collect();
        self.with(&format!(r#"ConnectPeer = "{host}" {{ {to} Port = {}; {options} }};"#, addresses[0].port()))
    }

    /// Left alone, it takes any peer of the realm for a server, clients too. It draws among equals.
    pub fn preferring(mut self, host: &str) -> Self {
        self.scores += &format!("* : \"{host}\" += 10;\n");
        self
    }

    /// It logs nothing but what ends it.
    pub fn quiet(self) -> Self {
        Self { is_quiet: true, ..self }
    }

    /// It needs a certificate even if no link has TLS.
    pub fn start(self) -> Process {
        self.start_under(&Authority::new())
    }

    pub fn start_under(self, authority: &Authority) -> Process {
        let clients = format!("ALLOW_IPSEC *.{REALM}\n");
        let folder =
            folder_with(&[("config", &self.config), ("scores", &self.scores), ("clients", &clients)]);
        authority.issue(folder.path(), &self.name);
        let mut command = Command::new(PROGRAM);
        command.args(["--config", "./config"]).args(self.is_quiet.then_some("-qqq"));
        Process::start("freeDiameter", &mut command, folder)
    }
}
