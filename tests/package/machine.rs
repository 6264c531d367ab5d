//! A container with systemd as its first process. What is installed there is gone with it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use dgw::lab::Namespace;
use nix::mount::{MsFlags, mount, umount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::process::{Process, folder_with, output_of};
use crate::support::wait_until;

pub struct Machine {
    systemd: String,
    /// systemd rearranges the control groups below its own, so it gets a new one.
    group: PathBuf,
    hierarchy: TempDir,
    _parent: Process,
}

impl Machine {
    /// Moves this thread to `network`.
    pub fn boot(network: &Namespace) -> Self {
        let (hierarchy, none) = (tempfile::tempdir().unwrap(), None::<&str>);
        network.enter().unwrap();
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
        mount(Some("cgroup2"), hierarchy.path(), Some("cgroup2"), MsFlags::empty(), none).unwrap();
        let group = hierarchy.path().join(format!("dgw-test-{}", std::process::id()));
        fs::create_dir(&group).unwrap();

        let script = r#"echo 0 >"$1/cgroup.procs"; mkdir scratch; exec unshare --pid --mount --ipc --uts --cgroup --kill-child "$2" scratch"#;
        let mut command = Command::new("sh");
        command
            .args(["-ec", script, "sh"])
            .arg(&group)
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/package/boot"));
        let parent = Process::start("systemd", &mut command, folder_with(&[]));
        let child = || {
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.pid()))
                .unwrap()
                .trim()
                .to_owned()
        };
        wait_until("systemd listens", || {
            fs::exists(format!("/proc/{}/root/run/systemd/private", child())).unwrap_or(false)
                && fs::read_to_string(format!("/proc/{}/comm", child())).is_ok_and(|name| name == "systemd\n")
        });
        Self { systemd: child(), group, hierarchy, _parent: parent }
    }

    /// Runs a shell script as root, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        output_of(command.args(["--all", "--root", "--wd", "--target", &self.systemd, "sh", "-ec", script]))
    }

    pub fn path(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.systemd).into()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("dgw's log:\n{}", fs::read_to_string(self.path("/run/dgw.log")).unwrap_or_default());
        }
        let _ = kill(Pid::from_raw(self.systemd.parse().unwrap()), Signal::SIGKILL);
        let remove = || Command::new("find").arg(&self.group).args(["-type", "d", "-delete"]).output();
        wait_until("its control groups are empty", || remove().is_ok() && !self.group.exists());
        umount(self.hierarchy.path()).unwrap();
    }
}
