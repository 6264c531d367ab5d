//! The real `dgw` program, as a process.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;

use dgw::lab::{Namespace, Peer, REALM};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{host, wait_until};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_dgw");
/// Listens on loopback, and lets any name in from there.
pub const ON_LOOPBACK: &str =
    "[[listen]]\naddress = '127.0.0.1:0'\n[[peer]]\nhost = '*'\nallow = ['127.0.0.1', '::1']\n";

/// A configuration file and its locations. The gateway is `dra` in the lab's realm.
pub struct Files(TempDir);

impl Files {
    /// `config` continues the `[node]` section, and then has sections of its own.
    pub fn new(config: &str, locations: &str) -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        files.set_config(config);
        files.write("locations.csv", locations);
        files
    }

    pub fn set_config(&self, config: &str) {
        let locator = if config.contains("[locator]") { "" } else { "[locator]\nfiles = 'locations.csv'\n" };
        let text = format!(
            "[admin]\naddress = '127.0.0.1:0'\n{locator}[node]\nhost = '{}'\nrealm = '{REALM}'\n{config}",
            host("dra")
        );
        self.write("dgw.toml", text);
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// `dgw` with these arguments and this configuration.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(arguments).arg("--config").arg(self.path("dgw.toml"));
        command
    }

    pub fn output(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }
}

/// It is killed when dropped, and its log is shown if the test has failed.
pub struct Gateway {
    pub files: Arc<Files>,
    /// In the order of `[[listen]]`.
    pub addresses: Vec<SocketAddr>,
    pub admin: SocketAddr,
    namespace: Option<Namespace>,
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
}

impl Gateway {
    pub fn start(config: &str, locations: &str) -> Self {
        Self::launch(Files::new(config, locations).into(), None, |_| ())
    }

    /// Returns once it is serving. `adjust` sees the command before it is run.
    pub fn launch(
        files: Arc<Files>,
        namespace: Option<&Namespace>,
        adjust: impl FnOnce(&mut Command),
    ) -> Self {
        let mut command = files.command(&["run", "--log-format", "json"]);
        adjust(&mut command);
        command.stderr(Stdio::piped());
        let mut child = match namespace {
            Some(namespace) => namespace.run(|| command.spawn()),
            None => command.spawn(),
        }
        .unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let (mut log, mut addresses, mut admin) = (Vec::new(), Vec::new(), None);
        loop {
            let line = lines
                .next()
                .unwrap_or_else(|| panic!("dgw ended with {}:\n{}", child.wait().unwrap(), log.join("\n")));
            let event: serde_json::Value = serde_json::from_str(&line).unwrap_or_default();
            let address = event["address"].as_str().map(|address| address.parse::<SocketAddr>().unwrap());
            log.push(line);
            match event["message"].as_str() {
                Some("listening") => addresses.extend(address),
                Some("serving metrics") => admin = address,
                Some("ready") => break,
                _ => {}
            }
        }
        let log = Arc::new(Mutex::new(log));
        let kept = log.clone();
        std::thread::spawn(move || lines.for_each(|line| kept.lock().push(line)));
        Self { files, addresses, admin: admin.unwrap(), namespace: namespace.cloned(), child, log }
    }

    /// A peer in this thread's namespace, on the first address.
    pub fn client(&self, name: &str) -> Peer {
        Peer::connect(self.addresses[0], &host(name)).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("dgw has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// Sends SIGHUP, and returns whether the files were applied.
    pub fn reload(&self) -> bool {
        let counts =
            || ["applied", "refused"].map(|outcome| self.metric(&format!("dgw_reloads_total {outcome}")));
        let before = counts();
        self.signal(Signal::SIGHUP);
        wait_until("the reload is done", || counts() != before);
        counts()[0] != before[0]
    }

    /// The status and the body.
    pub fn get(&self, path: &str) -> (u16, String) {
        self.http(&format!("GET {path}"), "", b"")
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.files.path("dgw.token")).unwrap().trim().into()
    }

    /// A call of the API, with the token.
    pub fn call(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> (u16, serde_json::Value) {
        let (status, body) = self.http(&format!("{method} {path}"), &self.token(), body.as_ref());
        (status, serde_json::from_str(&body).unwrap_or_default())
    }

    pub fn http(&self, request: &str, token: &str, body: &[u8]) -> (u16, String) {
        let connect = || TcpStream::connect(self.admin);
        let mut stream =
            self.namespace.as_ref().map_or_else(connect, |namespace| namespace.run(connect)).unwrap();
        let bearer =
            if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
        let head = format!(
            "{request} HTTP/1.0\r\n{bearer}Content-Type: application/json\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut response = String::new();
        // A refusal may leave some of the body unread, and end in a reset.
        let _ = stream.read_to_string(&mut response);
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    /// The sum of a metric's series. After its name may come a label's value: `dgw_requests_total xdp`.
    pub fn metric(&self, selector: &str) -> u64 {
        let (name, value) = selector
            .split_once(' ')
            .map_or((selector, String::new()), |(name, value)| (name, format!("\"{value}\"")));
        let (_, text) = self.get("/metrics");
        let series: Vec<_> =
            text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name)).collect();
        assert!(!series.is_empty(), "there is no metric {name}");
        series
            .iter()
            .filter(|line| line.contains(&value))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64)
            .sum()
    }

    /// The series that are not zero, of the metrics whose names start so.
    pub fn metrics_like(&self, start: &str) -> String {
        let (_, text) = self.get("/metrics");
        text.lines()
            .filter(|line| line.starts_with(start) && !line.ends_with(" 0"))
            .collect::<Vec<_>>()
            .join("\n")
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, value: u64) {
        wait_until(format_args!("{selector} is {value}"), || self.metric(selector) == value);
    }

    pub fn log(&self) -> String {
        self.log.lock().join("\n")
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(format_args!("the log says {text:?}"), || self.log().contains(text));
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log.lock();
            eprintln!("dgw's log ends:\n{}", log[log.len().saturating_sub(60)..].join("\n"));
        }
    }
}
