//! Reading the file.

use std::path::Path;

use super::{Admin, Config, compile};
use crate::text::{self, FileError};

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::parse(&Self::text_of(path)?, path)
    }

    /// Only `[admin]` of a file that is faulty elsewhere, to reach a gateway that has refused it.
    pub fn load_admin(path: &Path) -> Result<Option<Admin>, FileError> {
        let text = Self::text_of(path)?;
        Self::parse(&text, path).map(|config| config.admin).or_else(|fault| {
            let lines =
                text.lines().map(str::trim).skip_while(|line| !line.starts_with("[admin]")).enumerate();
            let section = lines.take_while(|(index, line)| *index == 0 || !line.starts_with('['));
            let section: String = section.map(|(_, line)| format!("{line}\n")).collect();
            let alone = Self::parse(&format!("node = {{ host = 'a', realm = 'a' }}\n{section}"), path);
            alone.ok().and_then(|config| config.admin).map(Some).ok_or(fault)
        })
    }

    fn text_of(path: &Path) -> Result<String, FileError> {
        let bytes = text::open(path, None, None)
            .and_then(text::read_whole)
            .map_err(|error| FileError::new(path, None, error))?;
        let newline = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
        let tidy = |line: &[u8]| {
            // Another code page does no harm in a comment. In a name it fails that name's own check.
            text::without_hard_spaces(&text::decode(line).unwrap_or_else(|| String::from_utf8_lossy(line)))
        };
        Ok(bytes.split(|&byte| byte == newline).map(tidy).collect())
    }

    /// `path` is for messages, and for the folder that relative paths start at.
    pub fn parse(text: &str, path: &Path) -> Result<Self, FileError> {
        compile::compile(text, path.parent().unwrap_or(path)).map_err(|fault| {
            let line =
                fault.at.map(|at| text.bytes().take(at).filter(|&byte| byte == b'\n').count() as u64 + 1);
            FileError::new(path, line, fault.message)
        })
    }
}
