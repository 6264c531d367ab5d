//! The machine, divided: one core for the gateway and its interfaces, the others for the load.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::Command;

use dgw::lab::{Cable, Namespace, REALM, Site};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, unshare};
use nix::unistd::Pid;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::support::pool_of;
use crate::support::rig::Rig;

pub struct Stand {
    gateway_core: CpuSet,
    load_cores: CpuSet,
    pub cores: usize,
    folder: TempDir,
    tables: Mutex<HashMap<u64, PathBuf>>,
}

/// A rig whose interfaces each receive on a kernel thread of their own, so that no softirq runs in the
/// time of the thread that sent the frame.
pub struct Bench {
    pub rig: Rig,
    /// Threads that were there before, and are not ours.
    foreign: HashSet<u32>,
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}

fn napi_threads() -> impl Iterator<Item = (u32, String)> {
    fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        Some((entry.file_name().to_str()?.parse().ok()?, name.strip_prefix("napi/")?.to_owned()))
    })
}

/// The nanoseconds that the threads of these processes have run.
pub fn cpu_time(processes: &[u32]) -> u64 {
    let threads =
        processes.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten());
    let times = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    times.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

/// The most bytes that a running process has had resident.
pub fn peak_memory(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}

impl Stand {
    /// This thread, and all that it starts, keep to the load's cores.
    pub fn new() -> Self {
        let mut load_cores = sched_getaffinity(Pid::from_raw(0)).unwrap();
        let all: Vec<_> = (0..CpuSet::count()).filter(|&core| load_cores.is_set(core).unwrap()).collect();
        assert!(all.len() >= 2, "the benchmark needs two cores");
        let mut gateway_core = CpuSet::new();
        gateway_core.set(all[0]).unwrap();
        load_cores.unset(all[0]).unwrap();
        sched_setaffinity(Pid::from_raw(0), &load_cores).unwrap();
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
        Self {
            gateway_core,
            load_cores,
            cores: all.len(),
            folder: tempfile::tempdir().unwrap(),
            tables: Mutex::default(),
        }
    }

    /// What `start` starts keeps to the gateway's core.
    pub fn on_gateway_core<T>(&self, start: impl FnOnce() -> T) -> T {
        sched_setaffinity(Pid::from_raw(0), &self.gateway_core).unwrap();
        let started = start();
        sched_setaffinity(Pid::from_raw(0), &self.load_cores).unwrap();
        started
    }

    /// A file with so many identities.
    pub fn locations(&self, users: u64) -> PathBuf {
        let write = || {
            let path = self.folder.path().join(format!("{users}.csv"));
            let mut file = BufWriter::new(File::create(&path).unwrap());
            (0..users).for_each(|user| writeln!(file, "sip:user{user}@{REALM},{}", pool_of(user)).unwrap());
            file.into_inner().unwrap().sync_all().unwrap();
            path
        };
        self.tables.lock().entry(users).or_insert_with(write).clone()
    }

    pub fn bench(&self) -> Bench {
        let foreign = napi_threads().map(|(pid, _)| pid).collect();
        let rig = Rig::new(Cable::default());
        for site in [&rig.clients, &rig.servers] {
            for (namespace, interface) in
                [(&rig.home, site.gateway_interface()), (&site.namespace, Site::INTERFACE.into())]
            {
                self.receive_on_a_thread(namespace, &interface);
            }
        }
        Bench { rig, foreign }
    }

    fn receive_on_a_thread(&self, namespace: &Namespace, interface: &str) {
        let device = self.folder.path().join("class/net").join(interface);
        let work = || {
            // A sender with TSO runs the other end's TCP itself, on its own core.
            succeed(Command::new("ethtool").args(["-K", interface, "tso", "off"]));
            // With a queue in front of it, a full veth ring holds a socket's frames back and does not drop them.
            succeed(
                Command::new("tc")
                    .args(["qdisc", "add", "dev", interface, "root", "pfifo", "limit", "10000"]),
            );
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
            mount(Some("sysfs"), self.folder.path(), Some("sysfs"), MsFlags::empty(), None::<&str>)?;
            fs::write(device.join("threaded"), "1")
        };
        namespace.run(work).unwrap();
    }

    /// Pins the receiving threads, and returns the gateway's. Attaching XDP can replace them, so call this last.
    pub fn pin_receivers(&self, bench: &Bench) -> Vec<u32> {
        let mut gateways = Vec::new();
        for (pid, name) in napi_threads().filter(|(pid, _)| !bench.foreign.contains(pid)) {
            let is_gateways = !name.starts_with(Site::INTERFACE);
            sched_setaffinity(
                Pid::from_raw(pid as i32),
                if is_gateways { &self.gateway_core } else { &self.load_cores },
            )
            .unwrap();
            // The gateway's threads do not preempt its process, which a softirq does at far less cost. The
            // peers' must never wait for the load generator, or their ring of 256 frames overflows.
            let (policy, priority) = if is_gateways { ("--batch", "0") } else { ("--fifo", "1") };
            succeed(Command::new("chrt").args([policy, "--pid", priority, &pid.to_string()]));
            gateways.extend(is_gateways.then_some(pid));
        }
        assert_eq!(gateways.len(), 2, "each of the gateway's interfaces has one receiving thread");
        gateways
    }
}
