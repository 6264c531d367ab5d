//! The fuzz targets without a fuzzer: on what it has found, and on seeded damage to sound inputs.

mod targets;

/// Inputs that once made a target fail.
const FINDINGS: &[(&str, &[u8])] = &[
    // Its escapes made the stored row too long to be read again.
    (
        "identities",
        b"<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<<!a!",
    ),
    // With a space after it, a prefix was stored as a range of its shortest numbers.
    ("identities", b"imsi:001* "),
    // It was provisioned as a name, and asked for as an IMSI.
    ("identities", b"010100100000001;"),
];

#[test]
fn what_fuzzing_has_found_stays_mended() {
    for (target, input) in FINDINGS {
        (targets::named(target).run)(input);
    }
}

#[test]
fn damaged_inputs_break_no_promise() {
    for target in &targets::ALL {
        let (seeds, mut random) = ((target.seeds)(), fastrand::Rng::with_seed(1));
        for round in 0..2000 {
            let mut input = seeds[round % seeds.len()].clone();
            for _ in 0..round / seeds.len() % 4 {
                let (at, other) = (random.usize(..=input.len()), &seeds[random.usize(..seeds.len())]);
                let end = input.len().min(at + random.usize(..4));
                let patch = match random.bool() {
                    true => {
                        other[random.usize(..other.len())..].iter().copied().take(random.usize(..9)).collect()
                    }
                    false => vec![random.u8(..); end - at],
                };
                input.splice(at..end, patch);
            }
            let outcome = std::panic::catch_unwind(|| (target.run)(&input));
            assert!(outcome.is_ok(), "{}: b\"{}\"", target.name, input.escape_ascii());
        }
    }
}
