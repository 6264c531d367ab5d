//! A digest of the kernel program's source and object. `cargo xtask ebpf` stores it, and a test
//! compares, because a checkout does not keep the files' times.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// FNV-1a over the object, the manifest and every source file of the crate at `home`.
pub fn of(home: &Path) -> io::Result<String> {
    let mut files = vec![home.join("Cargo.toml"), home.join("program.o")];
    list(&home.join("src"), &mut files)?;
    files.sort();
    let mut digest = 0xcbf2_9ce4_8422_2325_u64;
    for file in files {
        for byte in fs::read(file)? {
            digest = (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    Ok(format!("{digest:016x}\n"))
}

fn list(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            list(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}
