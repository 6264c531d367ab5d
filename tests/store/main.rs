//! Provisioning through the `dgw` program: its store, its API and its subcommands.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod durability;
mod fleet;
mod hss;
mod locations;
mod notices;
mod transfer;

use std::process::{Command, Output};
use std::sync::Arc;

use dgw::lab::Hss;
use dgw::wire::{command, id, result};
use serde_json::json;
use support::gateway::{Files, Gateway, ON_LOOPBACK};
use support::postgres::Postgres;
use support::{any_port, host, pools, result_of, text_of};

/// A store, two HSSs, and files for a gateway that redirects to them.
struct Bed {
    files: Arc<Files>,
    /// `None` with SQLite.
    postgres: Option<Postgres>,
    servers: [Hss; 2],
}

impl Bed {
    fn new(postgres: Option<Postgres>) -> Self {
        let servers = ["east", "west"].map(|name| Hss::start(any_port(), &host(name)).unwrap());
        let bed = Self { files: Files::new("", "").into(), postgres, servers };
        bed.files.set_config(&bed.config());
        bed
    }

    fn config(&self) -> String {
        let url =
            self.postgres.as_ref().map(|server| format!("url = '{}'", server.url())).unwrap_or_default();
        let pools =
            pools(&[("east", "east", self.servers[0].address), ("west", "west", self.servers[1].address)]);
        format!("[store]\n{url}\n{ON_LOOPBACK}{pools}[[route]]\naction = 'redirect'\n")
    }

    fn start(&self) -> Gateway {
        let gateway = Gateway::launch(self.files.clone(), None, |_| ());
        gateway.wait_for("dgw_peer_up", 2);
        gateway
    }

    /// Runs statements with the database's own client.
    fn sql(&self, statements: &str) -> String {
        let mut sqlite = Command::new("sqlite3");
        sqlite.arg(self.files.path("dgw.db")).args([".timeout 60000", statements]);
        printed(self.postgres.as_ref().map_or(sqlite, |server| server.psql(statements)).output().unwrap())
    }

    /// Runs a stored schema's statements, in this database's words.
    fn restore(&self, statements: &str) {
        let words = match self.postgres {
            Some(_) => ["TEXT COLLATE \"C\"", "", "BIGINT"],
            None => ["TEXT", "WITHOUT ROWID", "INTEGER"],
        };
        let marks = ["{text}", "{clustered}", "{serial}"].into_iter().zip(words);
        self.sql(&marks.fold(format!(" {statements}"), |text, (mark, word)| text.replace(mark, word)));
    }

    /// Adds the built-in pool `local`. `config` comes before it.
    fn with_hss(self, config: &str) -> Self {
        self.files
            .set_config(&format!("{config}\n{}[[pool]]\nname = 'local'\nbuiltin = true\n", self.config()));
        self
    }

    /// `dgw hss import` of a file with this content.
    fn subscribe(&self, content: impl AsRef<[u8]>, flags: &[&str]) -> Output {
        self.files.write("subscribers", content);
        self.files
            .command(&["hss", "import"])
            .arg(self.files.path("subscribers"))
            .args(flags)
            .output()
            .unwrap()
    }

    /// `dgw import` of a file with this content.
    fn import(&self, content: impl AsRef<[u8]>, flags: &[&str]) -> Output {
        self.files.write("import.txt", content);
        self.files.command(&["import"]).arg(self.files.path("import.txt")).args(flags).output().unwrap()
    }

    fn export(&self) -> String {
        printed(self.files.output(&["export"]))
    }
}

/// Makes two tests of each function that takes a [`Bed`].
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test(crate::Bed::new(None)) })*
        }
        mod postgres {
            $(#[test] fn $test() {
                let Some(server) = crate::Postgres::new("") else { return };
                super::$test(crate::Bed::new(Some(server)))
            })*
        }
    };
}
use on_both_stores;

/// What a command that succeeded has printed.
#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// What a command that failed has said.
#[track_caller]
fn refusal(output: Output) -> String {
    assert!(!output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn path_of(identity: &str) -> String {
    format!(
        "/api/v1/locations/{}",
        percent_encoding::utf8_percent_encode(identity, percent_encoding::NON_ALPHANUMERIC)
    )
}

fn try_put(gateway: &Gateway, identity: &str, pool: &str) -> (u16, serde_json::Value) {
    gateway.call("PUT", &path_of(identity), json!({ "pool": pool }).to_string())
}

#[track_caller]
fn put(gateway: &Gateway, identity: &str, pool: &str) {
    let (status, body) = try_put(gateway, identity, pool);
    assert_eq!(status, 200, "{body}");
}

/// The pool that an LIR for `public` is redirected to, or "unknown".
fn routed(client: &mut dgw::lab::Peer, public: &str) -> String {
    let answer = client.ask(command::LOCATION_INFO, public).unwrap();
    match result_of(&answer) {
        result::REDIRECT_INDICATION => text_of(&answer, id::REDIRECT_HOST)["aaa://".len()..][..4].into(),
        5001 => "unknown".into(),
        other => panic!("the answer for {public} is {other}"),
    }
}
