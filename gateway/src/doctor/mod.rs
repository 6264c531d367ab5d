//! What keeps the fast path from working on this machine. Nothing is attached, and no setting is changed.

mod interface;
mod verdict;

use std::collections::HashMap;
use std::fs;

use aya::util::KernelVersion;
use gateway_ebpf::reason::Refusal;
use serde::{Deserialize, Serialize};

use self::interface::Interface;
use crate::config::{self, Config, Transport};
use crate::fastpath::{self, FastPath};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// Some connections may stay with the kernel, or XDP is slower than it could be.
    Warning,
    Fault,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub subject: String,
    /// What was found, and the cure if it needs one.
    pub text: String,
}

impl Level {
    pub fn about(self, subject: &str, text: impl ToString) -> Finding {
        Finding { level: self, subject: subject.into(), text: text.to_string() }
    }
}

fn sysctl(key: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/{}", key.replace('.', "/"))).ok()?.trim().parse().ok()
}

/// The kernel, and this process's rights.
pub fn machine() -> Vec<Finding> {
    let (kernel, missing) = (KernelVersion::current().ok(), fastpath::missing_capabilities());
    let kernel = match kernel.map(|kernel| (kernel, fastpath::check_kernel(kernel))) {
        None => Level::Warning.about("kernel", "its version cannot be read"),
        Some((_, Err(error))) => Level::Fault.about("kernel", error),
        Some((kernel, _)) if kernel < KernelVersion::new(6, 1, 0) => {
            Level::Warning.about("kernel", format!("Linux {kernel} is older than any that is tested"))
        }
        Some((kernel, _)) => Level::Ok.about("kernel", format!("Linux {kernel}")),
    };
    let cure = "run as root, or as the packaged service, which has them";
    let capabilities = match &missing[..] {
        [] => Level::Ok.about("capabilities", "CAP_NET_ADMIN, CAP_BPF and CAP_PERFMON"),
        missing => {
            Level::Fault.about("capabilities", format!("this process lacks {}: {cure}", missing.join(", ")))
        }
    };
    let can_try = kernel.level != Level::Fault && missing.is_empty();
    let program = can_try.then(|| {
        match FastPath::start(&config::FastPath { connections: 1, ..Default::default() }, Default::default())
        {
            Ok(_) => Level::Ok.about("program", "the kernel loads it"),
            Err(error) => Level::Fault.about("program", error),
        }
    });
    let jit = (sysctl("net.core.bpf_jit_enable") == Some(0)).then(|| {
        Level::Warning.about("JIT", "BPF is interpreted, which is slow: sysctl net.core.bpf_jit_enable=1")
    });
    let ecn = matches!(sysctl("net.ipv4.tcp_ecn"), Some(1 | 3 | 4)).then(|| {
        Level::Warning.about(
            "ECN",
            "dialled connections ask for ECN, and XDP adopts none that has it: sysctl net.ipv4.tcp_ecn=0",
        )
    });
    [Some(kernel), Some(capabilities), program, jit, ecn].into_iter().flatten().collect()
}

/// With no `names`, each interface that XDP could be attached to.
pub fn interfaces(names: &[String], mode: config::Attach) -> Vec<Finding> {
    let all = match Interface::all() {
        Ok(all) => all,
        Err(error) => return vec![Level::Fault.about("interfaces", format!("they cannot be read: {error}"))],
    };
    let candidates: Vec<_> =
        all.iter().filter(|each| each.is_ethernet && each.is_up).map(|each| each.name.clone()).collect();
    let judge = |name: &String| match all.iter().find(|each| each.name == *name) {
        Some(interface) => verdict::of(interface, &all, mode),
        None => vec![
            Level::Fault
                .about(name, format!("there is no such interface; those that are up are {candidates:?}")),
        ],
    };
    let findings: Vec<_> =
        if names.is_empty() { &candidates } else { names }.iter().flat_map(judge).collect();
    if findings.is_empty() {
        vec![Level::Fault.about("interfaces", "no Ethernet interface is up")]
    } else {
        findings
    }
}

pub fn configuration(config: &Config) -> Vec<Finding> {
    let about = |level: Level, text: &str| level.about("configuration", text);
    let is_remote = |address: std::net::SocketAddr| !address.ip().is_loopback();
    let listens =
        config.listen.iter().any(|listen| listen.transport == Transport::Tcp && is_remote(listen.address));
    let mut dialled = config
        .peers
        .iter()
        .filter(|peer| peer.transport.unwrap_or_default() == Transport::Tcp)
        .flat_map(|peer| &peer.connect);
    let mut findings = Vec::new();
    if config.fast_path.interfaces.is_empty() {
        findings.push(about(
            Level::Fault,
            "the fast path is off: name the peers' interfaces in [fast_path] interfaces",
        ));
    }
    if !listens && !dialled.any(|endpoint| endpoint.address().is_none_or(is_remote)) {
        findings.push(about(
            Level::Fault,
            "all connections are TLS, SCTP or on loopback, and XDP takes only plain TCP from outside",
        ));
    }
    let limitations = fastpath::limitations(config).into_iter();
    findings.extend(
        limitations.map(|limitation| about(Level::Warning, &format!("userspace handles {limitation}"))),
    );
    findings
}

/// What matters here of a running gateway's `/status.json`.
#[derive(Deserialize)]
pub struct Running {
    /// How many XDP is attached to.
    interfaces: u64,
    links: u64,
    links_in_xdp: u64,
    /// By the label of each [`Refusal`].
    refusals: HashMap<String, u64>,
}

pub fn gateway(running: &Running) -> Vec<Finding> {
    let &Running { interfaces, links, links_in_xdp: adopted, ref refusals } = running;
    if interfaces == 0 {
        return vec![
            Level::Fault
                .about("gateway", "it runs without XDP: its log says why, and a change needs a restart"),
        ];
    }
    let refusals = Refusal::ALL.iter().filter(|_| adopted != links).filter_map(|&refusal| {
        let count = refusals.get(refusal.label()).filter(|&&count| count != 0)?;
        Some(Level::Warning.about(
            "gateway",
            format!("{count} times a connection was not adopted: {}", fastpath::advice(refusal)?),
        ))
    });
    let level = match adopted {
        _ if adopted == links => Level::Ok,
        0 => Level::Fault,
        _ => Level::Warning,
    };
    [level.about("gateway", format!("XDP has {adopted} of its {links} links"))]
        .into_iter()
        .chain(refusals)
        .collect()
}
