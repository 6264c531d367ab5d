//! CPU for each request, as bars on a logarithmic scale.

use std::fmt::Write;

use crate::report::sample;
use crate::rivals::Rival;
use crate::trial::Subject;
use crate::{DEEP, DEEP_REDIRECT, Results, SHALLOW, SHALLOW_REDIRECT};

const LEFT: f64 = 130.0;
const DECADE: f64 = 150.0;
const ROW: f64 = 20.0;
const SUBJECTS: [(Subject, &str); 4] = [
    (Subject::Rival(Rival::FreeDiameter), "#9a9a9a"),
    (Subject::Rival(Rival::Otp), "#9a9a9a"),
    (Subject::Sockets, "#4c78a8"),
    (Subject::Xdp, "#e8830c"),
];

/// The scale starts at a tenth of a microsecond.
fn x_of(microseconds: f64) -> f64 {
    LEFT + DECADE * (microseconds.log10() + 1.0).max(0.0)
}

pub fn svg(results: &Results) -> String {
    let (mut bars, mut y) = (String::new(), 36.0);
    for shape in [SHALLOW, DEEP, SHALLOW_REDIRECT, DEEP_REDIRECT] {
        y += ROW;
        writeln!(bars, r#"<text x="8" y="{y}" font-weight="bold">{shape}</text>"#).unwrap();
        for (subject, colour) in SUBJECTS {
            let Some(cpu) = sample(results, subject, shape).map(|sample| sample.cpu) else { continue };
            y += ROW;
            let (end, name) = (x_of(cpu), subject.name());
            writeln!(bars, r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#, LEFT - 8.0).unwrap();
            writeln!(
                bars,
                r#"<rect x="{LEFT}" y="{}" width="{:.1}" height="15" fill="{colour}"/>"#,
                y - 12.0,
                end - LEFT
            )
            .unwrap();
            writeln!(bars, r#"<text x="{:.1}" y="{y}">{cpu:.2}</text>"#, end + 6.0).unwrap();
        }
        y += ROW / 2.0;
    }
    let mut grid = String::new();
    for tick in [0.1, 1.0, 10.0, 100.0] {
        let x = x_of(tick);
        writeln!(grid, r##"<path d="M{x} 44V{y}" stroke="#ddd"/><text x="{x}" y="{}" text-anchor="middle">{tick}</text>"##, y + 16.0).unwrap();
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="8" y="22" font-size="15">Gateway CPU for each request, in µs (logarithmic; less is better)</text>
{grid}{bars}</svg>
"#,
        y + 28.0
    )
}
