//! `dgw trace`, as a process.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use super::gateway::Gateway;

pub struct Trace(Option<Child>);

impl Trace {
    /// Returns once it is tracing. It must be started in the gateway's namespace.
    pub fn start(gateway: &Gateway, arguments: &[&str]) -> Self {
        let mut command =
            gateway.files.command(&["trace", "--duration", "60s", "--admin", &gateway.admin.to_string()]);
        let mut child =
            command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut first = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut first).unwrap();
        let trace = Self(Some(child));
        assert!(first.starts_with("Tracing"), "{first}");
        trace
    }

    /// Waits for its `--count`, and returns what it has printed.
    pub fn finish(mut self) -> String {
        let output = self.0.take().unwrap().wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|child| _ = child.kill().and_then(|()| child.wait()));
    }
}
