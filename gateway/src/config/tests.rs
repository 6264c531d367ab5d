use std::path::Path;

use super::*;
use crate::text::FileError;

const NODE: &str = "[node]\nhost = 'dra.example.org'\nrealm = 'example.org'\n";

fn parse(rest: &str) -> Result<Config, FileError> {
    Config::parse(&format!("{NODE}{rest}"), Path::new("/etc/dgw/dgw.toml"))
}

#[test]
fn each_fault_is_named_with_its_line() {
    for (rest, line, cause) in [
        ("colour = 'red'", 4, "unknown field `colour`"),
        ("[[listen]]\naddress = 'localhost'", 5, "invalid socket address"),
        ("[[listen]]\naddress = '[::]:5868'\ntransport = 'tls'", 4, "needs a [tls] section"),
        ("[store]\nurl = 'mysql://user:hunter2@db'", 5, "sqlite: or postgres://"),
        ("hiding_secret = ['hunter2']", 4, "needs quotes"),
        ("[timers]\nwatchdog = 30", 5, "like \"500ms\""),
        ("[limits]\nmessage_bytes = 10", 5, "between 4096 and"),
        ("[locator]\ndefault_pool = 'north'", 5, "no pool \"north\""),
        ("[locator]\nnational_prefix = '0'", 5, "needs country_code"),
        ("[[peer]]\nhost = 'a b'", 5, "not a host or realm name"),
        ("[[peer]]\nhost = '*'", 5, "needs `allow`"),
        ("[[peer]]\nhost = '*'\nallow = ['10.0.0.0/33']", 6, "not an address or a network"),
        ("[[peer]]\nhost = '*.x'\nconnect = 'a:1'", 5, "cannot be dialled"),
        ("[[peer]]\nhost = 'a'\nconnect = '10.0.0.256:3868'", 6, "not an address with a port"),
        ("[[peer]]\nhost = 'a'\n[[peer]]\nhost = 'A'", 7, "configured twice"),
        ("[[pool]]\nname = 'east'", 5, "needs either members or builtin"),
        ("[[pool]]\nname = 'east'\nmembers = [\n{ peer = 'ghost' }]", 7, "ghost needs a [[peer]]"),
        ("[[route]]\napplication = 'cy'", 5, "unknown application \"cy\""),
        ("[[route]]\naction = 'drop'", 5, "unknown variant `drop`"),
        ("[[route]]\naction = 'proxy'\npool = 'east'", 6, "no pool \"east\""),
        ("[[route]]\navps = [{ name = 'Colour' }]", 5, "unknown AVP \"Colour\""),
        ("[[route]]\navps = [{ name = 'User-Name/DRMP' }]", 5, "only grouped AVPs"),
        ("[[route]]\navps = [{ name = 'DRMP', equals = 'high' }]", 5, "not a value"),
        ("[[route]]\navps = [{ name = 'User-Name', regex = '(' }]", 5, "unclosed group"),
        ("[[mediation]]\nrequest = [{ set = 'User-Name' }]", 5, "take a value"),
    ] {
        let error = parse(rest).expect_err(rest).to_string();
        assert!(
            error.starts_with(&format!("/etc/dgw/dgw.toml:{line}: ")) && error.contains(cause),
            "{rest}\n{error}"
        );
        assert!(!error.contains("hunter2"));
    }
}

#[test]
fn a_pattern_never_claims_a_name_that_is_given_in_full() {
    let config = parse(
        "[[peer]]\nhost = '*.example.org'\nallow = '10.0.0.0/24'\n\
         [[peer]]\nhost = '*'\nallow = ['10.9.0.1', 'fd00::/8']\n\
         [[peer]]\nhost = 'hss1.example.org'\nconnect = '10.0.1.1:3868'",
    )
    .unwrap();
    for (name, address, admitted) in [
        ("cscf.example.org", "10.0.0.7", true),
        ("cscf.example.org", "::ffff:10.0.0.7", true),
        ("cscf.example.org", "10.9.0.1", true),
        ("cscf.example.org", "10.0.1.1", false),
        ("cscf.example.com", "10.0.0.7", false),
        ("anything", "fd00::1", true),
        ("HSS1.example.org", "10.0.0.7", false),
        ("HSS1.example.org", "10.0.1.1", true),
    ] {
        let address = address.parse().unwrap();
        let peer = config.peer(&name.parse().unwrap(), address);
        assert_eq!(peer.is_some_and(|peer| peer.allows(address)), admitted, "{name} from {address}");
    }
}

#[test]
fn relative_paths_start_at_the_files_folder() {
    let config = parse("[locator]\nfiles = ['a.csv', '/var/b.csv']").unwrap();
    assert_eq!(config.locator.files, [Path::new("/etc/dgw/a.csv"), Path::new("/var/b.csv")]);
}

#[test]
fn secrets_do_not_show_in_debug_output() {
    let config = parse("hiding_secret = 'hunter2'\n[store]\nurl = 'postgres://user:hunter2@db'").unwrap();
    assert!(!format!("{config:?}").contains("hunter2"));
}

#[test]
fn a_discovered_server_has_its_patterns_settings_and_joins_the_pools_of_its_application() {
    let config = parse(
        "[[peer]]\nhost = '*.net'\nallow = '::1'\ntransport = 'tcp'\nhide = '*'
        [[pool]]\nname = 'hss'\ndiscover = 'net'\napplication = 'cx'",
    );
    let server = |host: &str, transport, application| {
        let (realm, host) = ("net".parse().unwrap(), host.parse().unwrap());
        Discovered { realm, priority: 1, host, port: 3868, transport, weight: 1, application }
    };
    let config = config.unwrap().with_discovered(&[
        server("hss.net", Transport::Tcp, Some(crate::wire::application::CX)),
        server("any.net", Transport::Tcp, None),
        server("pcrf.net", Transport::Tcp, Some(crate::wire::application::GX)),
        server("other.net", Transport::Sctp, None),
    ]);
    let members: Vec<_> = config.pools[0].members.iter().map(|member| member.peer.as_str()).collect();
    assert_eq!(members, ["hss.net", "any.net"]);
    assert!(config.peers.len() == 3 && config.peers.iter().all(|peer| !peer.hide.is_empty()));
}

#[test]
fn a_discovered_server_under_another_name_is_screened_as_its_realm_is() {
    let config = parse(
        "[[peer]]\nhost = '*.partner.example'\nallow = ['192.0.2.0/24']\napplications = ['s6a']
        [[pool]]\nname = 'p'\ndiscover = 'partner.example'",
    );
    let (realm, host): (Name, Name) = ("partner.example".parse().unwrap(), "dea.elsewhere".parse().unwrap());
    let (port, transport) = (3868, Transport::Tcp);
    let server =
        Discovered { realm, priority: 1, host: host.clone(), port, transport, weight: 1, application: None };
    let config = config.unwrap().with_discovered(&[server]);
    assert_eq!(config.named_peer(&host).unwrap().screen.applications, [16_777_251]);
}
