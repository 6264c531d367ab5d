//! Loading and attaching the kernel program, and saying why if that cannot be done.

use std::error::Error as StdError;
use std::fs;
use std::sync::Arc;

use aya::maps::{ArrayOfMaps, HashMap, Map, MapData, RingBuf};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{
    LinkOrder, ProgramError, SchedClassifier, TcAttachType, TestRun, TestRunOptions, Xdp, XdpMode,
};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use gateway_ebpf::conn::{Conn, Flow};
use gateway_ebpf::lane::{Control, Kick, Lane};
use gateway_ebpf::pending::{Pending, Request};
use gateway_ebpf::plan::PAGE_LEN;
use gateway_ebpf::tally::Tally;
use parking_lot::Mutex;
use tracing::{debug, info};

use super::memory::{self, Inner, LINE_WORDS};
use crate::config::{self, Attach, FanOut};
use crate::sys::{Plain, Shared};

/// Built by `cargo xtask ebpf`, and committed so that users need only stable Rust.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../gateway-ebpf/program.o");

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the process lacks {}", .0.join(", "))]
    Capabilities(Vec<&'static str>),
    #[error("Linux {0} is too old: 5.18 is needed, and 6.1 is the oldest that is tested")]
    Kernel(KernelVersion),
    #[error("there is no interface {0:?}")]
    NoInterface(String),
    #[error("cannot {doing}: {cause}")]
    Step { doing: String, cause: String },
}

fn step<E: StdError>(doing: impl Into<String>) -> impl FnOnce(E) -> Error {
    move |error| {
        let causes = std::iter::successors(Some(&error as &dyn StdError), |&error| error.source());
        let cause = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        // The verifier's log is long, and ends with what matters.
        let lines: Vec<_> = cause.lines().collect();
        Error::Step { doing: doing.into(), cause: lines[lines.len().saturating_sub(5)..].join("; ") }
    }
}

/// The maps that each hold one array, which is replaced whole.
pub struct Snapshots {
    pub plan: ArrayOfMaps<MapData, Inner<{ PAGE_LEN / 8 }>>,
    pub table: ArrayOfMaps<MapData, Inner<LINE_WORDS>>,
}

/// What the program tells the process. The keeper takes it.
pub struct Feeds {
    pub events: RingBuf<MapData>,
    pub log: EbpfLogger<&'static dyn log::Log>,
}

pub struct Program {
    pub(super) ebpf: Ebpf,
    pub cpus: u32,
    pub control: Shared<Control>,
    pub lanes: Shared<Lane>,
    pub tallies: Arc<Shared<Tally>>,
    pub conns: Shared<Conn>,
    pub pending: Shared<Pending>,
    pub requests: Shared<Request>,
    pub flows: Mutex<HashMap<MapData, Plain<Flow>, u32>>,
    pub names: Mutex<HashMap<MapData, Plain<[u64; 2]>, u32>>,
    pub feeds: Mutex<Option<Feeds>>,
    /// With how many exchanges had found no room in it when it was last read.
    pub traces: Mutex<(RingBuf<MapData>, u64)>,
}

impl Program {
    pub fn start(settings: &config::FastPath, sending_lanes: u32) -> Result<(Self, Snapshots), Error> {
        preflight(settings)?;
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| step("count the CPUs")(error))? as u32;
        let log_level = log::max_level() as u8;
        let mut ebpf = (EbpfLoader::new().btf(None))
            .map_max_entries("LANES", cpus + sending_lanes)
            .map_max_entries("TALLIES", cpus)
            .map_max_entries("CONNS", settings.connections)
            .override_global(aya_log::LEVEL, &log_level, false)
            .load(OBJECT)
            .map_err(step("create the BPF maps"))?;
        let has_tc = settings.fan_out == FanOut::Auto
            && KernelVersion::current().is_ok_and(|kernel| kernel >= KernelVersion::new(6, 6, 0));
        typed::<Xdp>(&mut ebpf, "dgw_xdp").load().map_err(step("load the XDP program"))?;
        for name in ["dgw_send"].into_iter().chain(has_tc.then_some("dgw_kick")) {
            typed::<SchedClassifier>(&mut ebpf, name).load().map_err(step("load the TC program"))?;
        }

        let log = EbpfLogger::init(&mut ebpf).map_err(step("open the program's log"))?;
        let snapshots = Snapshots { plan: take(&mut ebpf, "PLAN")?, table: take(&mut ebpf, "TABLE")? };
        let mut program = Self {
            cpus,
            control: share(&ebpf, "CONTROL")?,
            lanes: share(&ebpf, "LANES")?,
            tallies: share(&ebpf, "TALLIES")?.into(),
            conns: share(&ebpf, "CONNS")?,
            pending: share(&ebpf, "PENDING")?,
            requests: share(&ebpf, "REQUESTS")?,
            flows: Mutex::new(take(&mut ebpf, "FLOWS")?),
            names: Mutex::new(take(&mut ebpf, "NAMES")?),
            feeds: Mutex::new(Some(Feeds { events: take(&mut ebpf, "EVENTS")?, log })),
            traces: Mutex::new((take(&mut ebpf, "TRACES")?, 0)),
            ebpf,
        };
        program.control[0].cookie.set(getrandom::u64().map_err(step("get random numbers"))?);
        program.control[0].has_tc.set(has_tc.into());
        for interface in &settings.interfaces {
            program.attach(interface, settings.mode, has_tc)?;
        }
        Ok((program, snapshots))
    }

    /// Both attachments are links, which end with the process however it ends.
    fn attach(&mut self, interface: &str, mode: Attach, has_tc: bool) -> Result<(), Error> {
        if has_tc {
            typed::<SchedClassifier>(&mut self.ebpf, "dgw_kick")
                .attach_with_options(
                    interface,
                    TcAttachType::Ingress,
                    TcAttachOptions::TcxOrder(LinkOrder::first()),
                )
                .map_err(step(format!("attach the TC program to {interface}")))?;
        }
        let xdp = typed::<Xdp>(&mut self.ebpf, "dgw_xdp");
        let mut attach = |mode, name| xdp.attach(interface, mode).map(|_| name);
        let mode = match mode {
            Attach::Native => attach(XdpMode::Driver, "native"),
            Attach::Generic => attach(XdpMode::Skb, "generic"),
            Attach::Auto => attach(XdpMode::Driver, "native").or_else(|error| {
                debug!(interface, ?error, "the driver does not take the XDP program");
                attach(XdpMode::Skb, "generic")
            }),
        };
        let mode =
            mode.map_err(step(format!("attach XDP to {interface} (does it have another XDP program?)")))?;
        self.control[0].is_generic.fetch_or((mode == "generic").into());
        info!(interface, mode, fan_out = if has_tc { "tc" } else { "userspace" }, "XDP is attached");
        Ok(())
    }

    /// Runs the sending side.
    pub fn run(&self, kick: Kick) {
        let program: Option<&SchedClassifier> =
            self.ebpf.program("dgw_send").and_then(|program| program.try_into().ok());
        let kick = Kick { ethertype: Kick::ETHERTYPE.to_be(), ..kick };
        let options = TestRunOptions { data_in: Some(bytemuck::bytes_of(&kick)), ..TestRunOptions::new() };
        // What is not sent now stays queued, and the keeper's next round tries again.
        if let Some(Err(error)) = program.map(|program| program.test_run(options)) {
            debug!(%error, "cannot run the sending program");
        }
    }
}

fn typed<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> &'a mut P
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
{
    ebpf.program_mut(name).and_then(|program| program.try_into().ok()).expect("the object has this program")
}

fn take<M: TryFrom<Map, Error: StdError>>(ebpf: &mut Ebpf, name: &str) -> Result<M, Error> {
    ebpf.take_map(name).expect("the object has this map").try_into().map_err(step(format!("open {name}")))
}

fn share<T: bytemuck::Zeroable + Sync>(ebpf: &Ebpf, name: &str) -> Result<Shared<T>, Error> {
    let Some(Map::Array(array)) = ebpf.map(name) else { unreachable!("the object has the array {name}") };
    memory::map(array).map_err(step(format!("map {name} into memory")))
}

/// Those that the fast path needs, and this thread lacks.
pub fn missing_capabilities() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |bit: u32| effective.is_none_or(|effective| effective >> bit & 1 != 0);
    let is_admin = has(21);
    let needed =
        [("CAP_NET_ADMIN", has(12)), ("CAP_BPF", has(39) || is_admin), ("CAP_PERFMON", has(38) || is_admin)];
    needed.into_iter().filter(|&(_, is_there)| !is_there).map(|(name, _)| name).collect()
}

pub fn check_kernel(kernel: KernelVersion) -> Result<(), Error> {
    if kernel < KernelVersion::new(5, 18, 0) { Err(Error::Kernel(kernel)) } else { Ok(()) }
}

/// Finds the usual obstacles, which the kernel would report only as "not permitted" or "invalid".
fn preflight(settings: &config::FastPath) -> Result<(), Error> {
    let missing = missing_capabilities();
    if !missing.is_empty() {
        return Err(Error::Capabilities(missing));
    }
    KernelVersion::current().map_or(Ok(()), check_kernel)?;
    match settings.interfaces.iter().find(|name| nix::net::if_::if_nametoindex(name.as_str()).is_err()) {
        Some(name) => Err(Error::NoInterface(name.clone())),
        None => Ok(()),
    }
}
