//! Messages that are ordinary, odd and damaged.

use fastrand::Rng;

use crate::wire::{Builder, Header, Message, application, id};

pub const CONFIGS: [&str; 3] = [
    "[[route]]\ncommand = ['UAR', 'UDR']\naction = 'redirect'\n[[route]]\n",
    "realms = 'also.example.org'
    [locator]\ndefault_pool = 'west'\ncountry_code = 1\nredirect_cache = '5s'
    [[route]]\nrealm = ['example.com', '*.example.com']\npool = 'abroad'
    [[route]]\nfrom = 'd'\napplication = ['cx', 'gx']\npool = 'east'
    [[route]]\ncommand = 'SAR'\naction = 'redirect'
    [[route]]\napplication = ['cx', 'sh', 's6a']\n",
    "[[peer]]\nhost = 'd'\ncommands = 'LIR'
    [[mediation]]\navps = [{ name = 'User-Name', regex = '^carol@' }]\nrequest = [{ remove = 'DRMP' }]
    [[mediation]]\ncommand = 'AIR'\nanswer = [{ set = 'Result-Code', value = 2002 }]
    [[route]]\navps = [{ name = 'User-Identity/Public-Identity', prefix = 'sip:bob' }]\npool = 'east'
    [[route]]\ncommand = 'MAR'\nfrom = 'e*'\naction = 'reject'
    [[route]]\ncommand = 'SAR'\nfrom = 'c'\ncheck = true
    [[pool]]\nname = 'local'\nbuiltin = true\n[[route]]\ncommand = 'UDR'\naction = 'redirect'\npool = 'local'
    [[route]]\n",
];

pub const POOLS: &str = "
    [[peer]]\nhost = 'e1'\nconnect = 'e1:3868'\noverload_control = true
    [[peer]]\nhost = 'e2'\n[[peer]]\nhost = 'w1'\n[[peer]]\nhost = 'dea'
    [[pool]]\nname = 'east'\nmembers = [{ peer = 'e1' }, { peer = 'e2', weight = 2 }]
    [[pool]]\nname = 'west'\nmembers = [{ peer = 'w1' }]
    [[pool]]\nname = 'abroad'\nagents = true\nmembers = [{ peer = 'dea' }]";

pub const LOCATIONS: &str = "sip:alice@ims.example.org,east
    sip:bob@ims.example.org,west
    sips:bob@ims.example.org,east
    sip:café@ims.example.org,east
    sip:service.example.org,east
    carol@ims.example.org,east
    tel:+15550100001,east
    sip:+15550100002@ims.example.org,east
    tel:+1555*,west
    tel:+15550200000-15550299999,east
    imsi:001010000000001,west
    imsi:00101*,east
    sip:conf-!.*!@ims.example.org,east";

const IDENTITIES: [&str; 30] = [
    "sip:alice@ims.example.org",
    "sip:alice@ims.example.org",
    "SIP:alice@IMS.Example.org;transport=tcp?x=y",
    "sip:Alice@ims.example.org",
    "sip:%61lice@ims.example.org",
    "sip:bob@ims.example.org",
    "sips:bob@ims.example.org",
    "sip:café@ims.example.org",
    "sip:Service.example.org;lr",
    "sip:nobody@ims.example.org",
    "sip:conf-7@ims.example.org",
    "sip:conf-7@elsewhere",
    "carol@IMS.example.org",
    "dave@ims.example.org",
    "tel:+15550100001",
    "tel:+1-555-010.0001;ext=2",
    "tel:05550100001",
    "tel:0015550200000",
    "tel:+15550299999",
    "tel:+4930123",
    "sip:+15550100002@ims.example.org",
    "sip:+15550100003@ims.example.org;user=phone",
    "sip:15550100001@ims.example.org;lr;user=phone",
    "sip:15550100001",
    "001010000000001",
    "001010000000002",
    "001020000000002",
    "sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org",
    "001010000000002@ims.mnc001.mcc001.3gppnetwork.org",
    "",
];

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn identity(random: &mut Rng) -> Vec<u8> {
    let mut text = pick(random, &IDENTITIES).as_bytes().to_vec();
    match random.u8(..20) {
        0 => text.insert(random.usize(..=text.len()), pick(random, b"@;?%+-:0aZ \0\xff")),
        1 => text.truncate(random.usize(..=text.len())),
        2 => text.extend([b";p=", &b"x".repeat(random.usize(190..260))[..]].concat()),
        _ => {}
    }
    text
}

/// Changes a few bytes after the header's length and R bit.
fn damage(message: &mut [u8], from: usize, random: &mut Rng) {
    for _ in 0..random.u8(1..4) {
        let at = random.usize(from..message.len());
        message[at] = pick(random, &[0, 4, 7, 8, 0x80, 0xff, message[at] ^ 1, message[at] ^ 0x20]);
    }
}

pub fn request(random: &mut Rng) -> Vec<u8> {
    let (application, command) = match random.u8(..20) {
        0 => (application::GX, 258),
        1..4 => (application::SH, pick(random, &[306, 308, 309])),
        4..6 => (application::S6A, pick(random, &[316, 318, 317])),
        _ => (application::CX, pick(random, &[300, 301, 302, 303, 300, 301, 302, 303, 304, 0x80_0000])),
    };
    let flags =
        pick(random, &[0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xc0, 0xd0, 0xc1, 0x80, 0xe0]);
    let mut avps: Vec<Vec<u8>> = Vec::new();
    // Each AVP is there with some probability, and now and then twice.
    let mut maybe = |percent: u8, write: &dyn Fn(&mut Builder, &mut Rng)| {
        for _ in 0..u8::from(random.u8(..100) < percent) * (1 + u8::from(random.u8(..30) == 0)) {
            let mut avp = Vec::new();
            write(&mut Builder::avps(&mut avp), random);
            avps.push(avp);
        }
    };
    let realms = [
        "ims.example.org",
        "ims.example.org",
        "IMS.example.ORG",
        "ims.example.org",
        "hss.example.net",
        "example.com",
        "x.example.com",
        "also.example.org",
    ];
    maybe(95, &|avp, random| _ = avp.put(id::SESSION_ID, "s".repeat(random.usize(..40))));
    maybe(97, &|avp, random| _ = avp.put(id::DESTINATION_REALM, pick(random, &realms)));
    maybe(20, &|avp, random| {
        _ = avp.put(id::DESTINATION_HOST, pick(random, &["dra", "DRA", "e1", "e2", "W1", "c", "ghost", ""]))
    });
    maybe(if application == application::CX { 90 } else { 5 }, &|avp, random| {
        _ = avp.put(id::PUBLIC_IDENTITY, identity(random))
    });
    maybe(60, &|avp, random| _ = avp.put(id::USER_NAME, identity(random)));
    maybe(if application == application::SH { 90 } else { 1 }, &|avp, random| {
        avp.group(id::USER_IDENTITY, |group| {
            for _ in 0..pick(random, &[1, 1, 1, 1, 1, 0, 2]) {
                match random.u8(..4) {
                    0 => group.put(
                        id::MSISDN,
                        [0x51, 0x55, 0x10, 0x00, 0x00, pick(random, &[0xf1, 0xf2, 0x1a, 0x11])],
                    ),
                    1 => group.put(id::MSISDN, [0x94, 0x03].repeat(random.usize(..6))),
                    _ => group.put(id::PUBLIC_IDENTITY, identity(random)),
                };
            }
        });
    });
    maybe(3, &|avp, _| _ = avp.put(id::WILDCARDED_PUBLIC_IDENTITY, "sip:conf-!.*!@ims.example.org"));
    maybe(20, &|avp, random| {
        _ = avp.put(id::ROUTE_RECORD, pick(random, &["one", "two", "three", "dr", "Dra"]))
    });
    maybe(20, &|avp, _| {
        _ = avp.group(id::PROXY_INFO, |info| _ = info.put(id::PROXY_HOST, "p").put(33, "state"))
    });
    maybe(10, &|avp, _| _ = avp.put(id::OC_SUPPORTED_FEATURES, [0; 0]));
    maybe(10, &|avp, random| _ = avp.u32(id::DRMP, random.u32(..16)));
    maybe(30, &|avp, random| {
        _ = avp.put(id::id(pick(random, &[50, 10415]), pick(random, &[1, 263, 283, 494])), [7; 5])
    });
    maybe(6, &|avp, random| {
        _ = avp.put(999, vec![1; pick(random, &[700, 850, 3900, 9000]) + random.usize(..100)])
    });
    maybe(2, &|avp, random| (0..random.u8(55..65)).for_each(|_| _ = avp.u32(998, 0)));
    random.shuffle(&mut avps);
    let header =
        Header { flags, command, application, hop_by_hop: random.u32(..), end_to_end: random.u32(..) };
    let mut message = Builder::message(header, |message| _ = message.raw(&avps.concat()));
    if random.u8(..5) == 0 && message.len() > 20 {
        damage(&mut message, 20, random);
    }
    message
}

pub fn answer(request: &[u8], random: &mut Rng) -> Vec<u8> {
    let result = pick(random, &[2001, 2001, 2001, 5012, 3004]);
    let mut answer = Builder::message(Message::known(request).header.answer(result), |answer| {
        answer.u32(id::RESULT_CODE, result);
        for _ in 0..random.u8(..4) {
            let len = pick(random, &[0, 3, 30, 30, 30, 1500, 4100]);
            answer.put(
                pick(
                    random,
                    &[id::USER_DATA, id::USER_DATA, id::ROUTE_RECORD, id::OC_SUPPORTED_FEATURES, id::OC_OLR],
                ),
                vec![5; len],
            );
        }
    });
    if random.u8(..5) == 0 {
        damage(&mut answer, 16, random);
    }
    answer
}
