//! A private PostgreSQL server on loopback, with TLS.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

use super::certificates::Authority;
use super::{has, host, wait_until};

/// PostgreSQL will not run as root. Its folder is in /tmp, which this user can always reach.
const NOBODY: u32 = 65534;

pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    pub address: SocketAddr,
    child: Option<Child>,
}

impl Postgres {
    /// `None` if it is not installed. `settings` are lines for postgresql.conf.
    pub fn new(settings: &str) -> Option<Self> {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let programs = versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join("initdb").exists())
            .max();
        has("PostgreSQL", programs.is_some());
        // On an address of its own, nobody takes its port while it is down.
        let own = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let address = TcpListener::bind((own, 0)).unwrap().local_addr().unwrap();
        let mut server =
            Self { programs: programs?, folder: tempfile::tempdir_in("/tmp").unwrap(), address, child: None };

        let folder = server.folder.path().to_owned();
        Authority::new().issue(&folder, "db");
        fs::set_permissions(folder.join("db.key"), fs::Permissions::from_mode(0o600)).unwrap();
        if geteuid().is_root() {
            [folder.join("db.key"), folder.join("db.pem"), folder.clone()]
                .iter()
                .for_each(|path| chown(path, Some(NOBODY), None).unwrap());
        }
        let made = server
            .command("initdb")
            .args(["-D", "data", "-U", "dgw", "-E", "UTF8", "--no-locale", "--no-sync"])
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
        let (port, place) = (address.port(), folder.display());
        let settings = format!(
            "listen_addresses = '{own}'\nport = {port}\nunix_socket_directories = '{place}'\nssl = on\n\
             ssl_cert_file = '../db.pem'\nssl_key_file = '../db.key'\n{settings}"
        );
        fs::write(folder.join("data/postgresql.conf"), settings).unwrap();
        fs::write(
            folder.join("data/pg_hba.conf"),
            "local all all trust\nhostssl all all 127.0.0.0/8 trust\n",
        )
        .unwrap();
        server.start();
        Some(server)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.folder);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn start(&mut self) {
        let log = File::create(self.folder.path().join("log")).unwrap();
        self.child = Some(self.command("postgres").args(["-D", "data"]).stderr(log).spawn().unwrap());
        wait_until("PostgreSQL serves", || self.psql("SELECT 1").output().unwrap().status.success());
    }

    /// As in a crash: no checkpoint, and no word to the clients.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            kill(Pid::from_raw(child.id() as i32), Signal::SIGQUIT).unwrap();
            child.wait().unwrap();
        }
    }

    /// Over TCP, with the server's certificate checked.
    pub fn url(&self) -> String {
        let (ip, port, folder) = (self.address.ip(), self.address.port(), self.folder.path().display());
        format!(
            "postgres://dgw:hush@{}:{port}/postgres?hostaddr={ip}&sslrootcert={folder}/ca.pem",
            host("db")
        )
    }

    /// Over its Unix socket, which every network namespace reaches.
    pub fn local_url(&self) -> String {
        format!(
            "postgres://dgw@{}:{}/postgres",
            self.folder.path().to_str().unwrap().replace('/', "%2F"),
            self.address.port()
        )
    }

    pub fn psql(&self, statements: &str) -> Command {
        let mut command = Command::new(self.programs.join("psql"));
        command.args([&self.local_url(), "-XqAt", "-c", statements]);
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
