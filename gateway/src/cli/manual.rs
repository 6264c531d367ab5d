//! `dgw manual` and `dgw completions`: what the help says, in the forms that `man` and shells read.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::Arguments;

const ENDING: &str = r#".SH "EXIT STATUS"
0 for success; 1 where a question's answer is no, such as an unknown user or a faulty file; 2 for any other error.
.SH ENVIRONMENT
.TP
.B DGW_LOG
What is logged, like \fBdebug\fR.
.SH FILES
.TP
.I /etc/dgw/dgw.toml
The service's configuration.
.TP
.I /var/lib/dgw
Its store.
.TP
.I /usr/share/doc/dgw
The manual.
"#;

/// One page, with a section for each subcommand.
pub fn manual(out: &mut impl Write) -> Result<ExitCode> {
    let mut top = Arguments::command().disable_help_subcommand(true);
    top.build();
    let page = Man::new(top.clone());
    for section in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ] {
        section(&page, out)?;
    }
    writeln!(out, ".SH COMMANDS")?;
    top.get_subcommands().try_for_each(|command| describe(command, out))?;
    write!(out, "{ENDING}")?;
    Ok(ExitCode::SUCCESS)
}

fn describe(command: &Command, out: &mut impl Write) -> io::Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| describe(command, out));
    }
    let (page, mut text) =
        (Man::new(command.clone().mut_arg("log_format", |global| global.hide(true))), Vec::new());
    page.render_synopsis_section(&mut text)?;
    page.render_description_section(&mut text)?;
    page.render_options_section(&mut text)?;
    writeln!(out, ".SS \"{}\"", command.get_bin_name().unwrap_or_default())?;
    let lines = String::from_utf8_lossy(&text).into_owned();
    lines.lines().try_for_each(|line| writeln!(out, "{}", if line.starts_with(".SH") { ".PP" } else { line }))
}

pub fn completions(shell: Shell, out: &mut impl Write) -> Result<ExitCode> {
    // The generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "dgw", &mut script);
    out.write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
