//! `dgw` as users install it. `cargo xtask test` makes the package and the installation, and names them in
//! `DGW_PACKAGE` and `DGW_INSTALLED`.

#[path = "../rivals/process.rs"]
#[allow(dead_code, reason = "the other tests use the rest")]
mod process;
#[path = "../support/mod.rs"]
mod support;

mod machine;

use std::fs;
use std::process::Command;

use dgw::lab::{Cable, Peer};
use dgw::wire::{command, id};

use self::machine::Machine;
use self::process::{Process, folder_with, has_program, output_of};
use self::support::rig::Rig;
use self::support::{ALICE, has, has_root, host, pools, result_of, sim, text_of, wait_until};

const CAPABILITIES: &str = "-all,+net_admin,+bpf,+perfmon";
/// The same three, as `/proc` shows them.
const CAPABILITY_BITS: &str = "000000c000001000";
const XDP_REQUESTS: &str =
    r#"curl -s --noproxy '*' 127.0.0.1:9868/metrics | sed -n 's/^dgw_requests_total{path="xdp"} //p'"#;

fn given(variable: &str) -> Option<String> {
    let path = std::env::var(variable).ok();
    (has_root() && has(variable, path.is_some())).then_some(path)?
}

/// Asks until XDP has relayed a request, which it can once both connections are adopted.
fn relay_in_xdp(client: &mut Peer, sh: impl Fn(&str) -> String) {
    wait_until("XDP relays", || {
        assert_eq!(
            text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST),
            host("east")
        );
        sh(XDP_REQUESTS).trim().parse::<u64>().unwrap() != 0
    });
}

#[track_caller]
fn assert_demo_used_xdp(printed: &str) {
    assert!(printed.contains("XDP        2001 from hss-east") && printed.contains(" 0 lost"), "{printed}");
}

#[test]
fn the_package_gives_a_confined_service_that_has_the_fast_path() {
    if given("DGW_PACKAGE").is_none() || !has_program("systemctl") {
        return;
    }
    let rig = Rig::new(Cable::default());
    let (east, machine) = (rig.hss("east"), Machine::boot(&rig.home));
    let config = "--config /etc/dgw/dgw.toml";
    assert_eq!(
        machine.sh("dpkg -i /run/dgw.deb >&2; systemctl is-enabled dgw; systemctl is-active dgw"),
        "enabled\nactive\n"
    );
    let status = machine.sh("cat /proc/$(systemctl show dgw --value -p MainPID)/status");
    for line in
        [format!("CapEff:\t{CAPABILITY_BITS}"), format!("CapBnd:\t{CAPABILITY_BITS}"), "Seccomp:\t2".into()]
    {
        assert!(status.contains(&line) && !status.contains("Uid:\t0"), "{status}");
    }
    machine.sh("systemd-analyze verify --man=no dgw.service; systemd-analyze security --threshold=25 dgw");

    // As it is installed, it serves what root imports.
    fs::write(machine.path("/run/sims.csv"), sim::row("carol")).unwrap();
    machine.sh(&format!("dgw hss import /run/sims.csv {config}"));
    let register = "dgw send 127.0.0.1:3868 MAR --identity sip:carol@ims.example.org";
    wait_until("it knows carol", || machine.sh(&format!("{register} || true")).contains("2001 SUCCESS"));

    let text = fs::read_to_string(machine.path("/etc/dgw/dgw.toml")).unwrap();
    let text = text
        .replace("[fast_path]\ninterfaces = []\n", &rig.fast_path())
        .replace("127.0.0.1:3868", "0.0.0.0:3868");
    let text = text.replace("127.0.0.0/8\"", "127.0.0.0/8\", \"10.77.0.0/16\"")
        + &pools(&[("east", "east", east.address)]);
    fs::write(machine.path("/etc/dgw/dgw.toml"), text).unwrap();
    machine.sh(&format!("dgw check {config}; systemctl restart dgw"));
    let mut client = rig.client("icscf");
    machine.sh(&format!("echo {ALICE},east >>/etc/dgw/locations.csv; systemctl reload dgw"));
    wait_until("it knows alice", || result_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap()) == 2001);
    relay_in_xdp(&mut client, |script| machine.sh(script));
    assert!(machine.sh(&format!("dgw doctor {config}")).contains("XDP has 2 of its 2 links"));
    machine.sh("echo alice,nowhere >>/etc/dgw/locations.csv; systemctl reload dgw");
    wait_until("systemd is told why", || {
        machine.sh("systemctl show dgw -p StatusText").contains("no pool \"nowhere\"")
    });

    assert_demo_used_xdp(&machine.sh("dgw demo"));
    assert!(machine.sh("zcat /usr/share/man/man1/dgw.1.gz").contains(".SS \"dgw hss import\""));
    let complete = ". /usr/share/bash-completion/completions/dgw; COMP_WORDS=(dgw do); COMP_CWORD=1; _dgw dgw do dgw; echo $COMPREPLY";
    assert_eq!(machine.sh(&format!("bash -c '{complete}'")), "doctor\n");

    let key = machine.sh("sed -i /nowhere/d /etc/dgw/locations.csv; cat /etc/dgw/dgw.key");
    machine.sh(&format!("dpkg -i /run/dgw.deb; {register}; dpkg --purge dgw"));
    assert_eq!(
        dgw::wire::Message::known(&client.receive().unwrap()).header.command,
        command::DISCONNECT_PEER
    );
    assert_eq!(machine.sh("test -s /var/lib/dgw/dgw.db; cat /etc/dgw/dgw.key"), key);
}

#[test]
fn lintian_finds_no_fault() {
    let Some(package) = given("DGW_PACKAGE").filter(|_| has_program("lintian")) else { return };
    output_of(Command::new("lintian").args(["--allow-root", "--fail-on", "error,warning"]).arg(package));
}

#[test]
fn what_cargo_installs_runs_anywhere_with_only_three_capabilities() {
    let Some(installed) = given("DGW_INSTALLED") else { return };
    let rig = Rig::new(Cable::default());
    let east = rig.hss("east");
    let config = format!(
        "node = {{ host = 'dra', realm = 'ims.example.org' }}\nadmin = {{ address = '127.0.0.1:9868' }}\nroute = [{{ pool = 'east' }}]\n{}{}{}",
        rig.fast_path(),
        rig.access(),
        pools(&[("east", "east", east.address)])
    );
    let folder = folder_with(&[("dgw.toml", &config)]);
    fs::copy(installed, folder.path().join("dgw")).unwrap();
    assert_demo_used_xdp(&output_of(Command::new(folder.path().join("dgw")).arg("demo").current_dir("/")));

    output_of(Command::new("chown").args(["-R", "nobody"]).arg(folder.path()));
    let mut command = Command::new("setpriv");
    command.args(["--reuid=nobody", "--regid=nogroup", "--clear-groups", "--no-new-privs"]);
    command
        .args(["--inh-caps", "--ambient-caps", "--bounding-set"].map(|set| format!("{set}={CAPABILITIES}")));
    rig.home.enter().unwrap();
    let gateway = Process::start("dgw", command.args(["./dgw", "run", "--config", "dgw.toml"]), folder);
    gateway.wait_for_log("link up");
    gateway.wait_for_log("ready");
    assert!(
        fs::read_to_string(format!("/proc/{}/status", gateway.pid()))
            .unwrap()
            .contains(&format!("CapEff:\t{CAPABILITY_BITS}"))
    );
    relay_in_xdp(&mut rig.client("icscf"), |script| output_of(Command::new("sh").args(["-c", script])));
}
