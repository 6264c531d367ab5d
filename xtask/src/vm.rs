//! Running a command on Debian 12's own kernel, in an emulated machine without a network card.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, process, sync::mpsc, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::{apt, shell};

/// In load order. sctp needs a CRC32c provider, but does not name one among its dependencies.
const MODULES: [&str; 5] = ["veth", "8021q", "crc32c_generic", "sctp", "tun"];
const PACKAGES: [&str; 5] =
    ["busybox-static", "qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"];
const TIMEOUT: Duration = Duration::from_secs(600);

/// The guest's first process. The exit status leaves by the second serial port, where no output can
/// garble it. Each `stty` waits until its port has sent everything.
const INIT: &str = r#"#!/vm/busybox sh
set -e
/vm/busybox mkdir -p /vm/bin /bin /proc /sys /dev /tmp /run /var/run
/vm/busybox --install -s /vm/bin
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:/vm/bin DGW_VM=1
[ -e /bin/sh ] || ln -s /vm/busybox /bin/sh
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -o bind /tmp /tmp
chmod 1777 /tmp
stty -onlcr
uname -r
dmesg | sed -n "/cut here/,/end trace/p"
dmesg -n 5
for module in /vm/modules/*; do insmod "$module"; done
ip link set lo up
set +e
(exec @COMMAND@) </dev/null
status=$?
stty -onlcr
{ echo $status; stty -onlcr <&1; } >/dev/ttyS1
echo 0 >/proc/sys/kernel/printk
poweroff -f
"#;

/// Runs `command` as root in `/` of a fresh guest, which holds `files` and their shared libraries at the
/// same absolute paths as the host. Succeeds only if the command does.
pub fn run(files: &[&Path], command: &[&str]) -> Result<()> {
    ensure!(!command.is_empty(), "no command to run in the guest");
    let tools = tools()?;
    let (mut initramfs, initramfs_path) = unnamed_file(&tools, "initramfs")?;
    let (status, status_path) = unnamed_file(&tools, "status")?;
    write_initramfs(&mut initramfs, &tools, files, command)?;

    let libraries = tools.join("usr/lib/x86_64-linux-gnu");
    let mut qemu = Command::new(tools.join("usr/bin/qemu-system-x86_64"))
        .current_dir(&tools)
        .env("LD_LIBRARY_PATH", env::join_paths([&libraries, &tools.join("lib/x86_64-linux-gnu")])?)
        .env("QEMU_MODULE_DIR", libraries.join("qemu"))
        .args(["-L", "usr/share/qemu", "-L", "usr/share/seabios", "-nodefaults", "-no-user-config"])
        // With a thread per CPU, QEMU 7.2 can hang a busy guest whose kernel patches its own code.
        .args(["-accel", "tcg,thread=single", "-cpu", "qemu64,+rdrand", "-smp", "2", "-m", "2G"])
        .args(["-display", "none", "-serial", "stdio", "-serial", &format!("file:{status_path}")])
        .args(["-kernel", "vmlinuz", "-initrd", &initramfs_path, "-nic", "none", "-no-reboot"])
        .args(["-append", "console=ttyS0 quiet panic=-1"])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start QEMU")?;

    let mut console = qemu.stdout.take().expect("stdout is piped");
    let (sender, closed) = mpsc::channel();
    thread::spawn(move || sender.send(io::copy(&mut console, &mut Unbuffered)));
    let copied = closed.recv_timeout(TIMEOUT);
    if !matches!(copied, Ok(Ok(_))) {
        qemu.kill()?;
    }
    let ended = qemu.wait()?;
    copied.with_context(|| format!("the guest ran for over {TIMEOUT:?}"))?.context("cannot relay output")?;
    ensure!(ended.success(), "QEMU ended with {ended}; delete {} to fetch it again", tools.display());
    match io::read_to_string(status)?.trim() {
        "0" => Ok(()),
        "" => bail!("the guest crashed or stopped before {command:?} ended"),
        code => bail!("{command:?} ended with exit status {code} in the guest"),
    }
}

/// Standard output that shows unfinished lines too.
struct Unbuffered;

impl Write for Unbuffered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write_all(bytes).and_then(|()| self.flush()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

/// A file that vanishes however we end, and a path by which a child can open it.
fn unnamed_file(folder: &Path, purpose: &str) -> Result<(File, String)> {
    let name = folder.join(format!("{purpose}-{}-{:?}", process::id(), thread::current().id()));
    let file = File::create_new(&name).with_context(|| format!("cannot create {}", name.display()))?;
    fs::remove_file(name)?;
    let path = format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd());
    Ok((file, path))
}

fn write_initramfs(archive: &mut File, tools: &Path, files: &[&Path], command: &[&str]) -> Result<()> {
    let mut contents = BTreeSet::from([(PathBuf::from("/vm/busybox"), tools.join("bin/busybox"))]);
    for module in list(&tools.join("modules"))? {
        contents.insert((Path::new("/vm").join(module.strip_prefix(tools)?), module));
    }
    for file in files {
        let hidden = ["/proc", "/sys", "/dev"].iter().any(|mount| file.starts_with(mount));
        ensure!(file.is_absolute() && !hidden, "{file:?} must be absolute and outside /proc, /sys and /dev");
        // ldd fails on data and on static executables, which need no libraries.
        let needs = shell::probe("ldd", &[&file.to_string_lossy()]).unwrap_or_default();
        ensure!(!needs.contains("=> not found"), "{file:?} lacks a library:\n{needs}");
        let libraries = needs.lines().filter_map(|line| line.get(line.find('/')?..line.rfind(" (")?));
        contents.extend(libraries.map(Path::new).chain([*file]).map(|path| (path.into(), path.into())));
    }
    // The order of the set puts every folder before what it holds.
    let folders: BTreeSet<_> = contents.iter().flat_map(|(path, _)| path.ancestors().skip(1)).collect();
    for folder in folders {
        append(archive, folder, 0o040_755, &[])?;
    }
    for (path, source) in &contents {
        let data = fs::read(source).with_context(|| format!("cannot read {}", source.display()))?;
        append(archive, path, 0o100_755, &data)?;
    }
    let words: Vec<_> = command.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''"))).collect();
    append(archive, Path::new("/init"), 0o100_755, INIT.replace("@COMMAND@", &words.join(" ")).as_bytes())?;
    append(archive, Path::new("TRAILER!!!"), 0, &[])
}

/// Adds one entry, owned by root, to a cpio archive in the "newc" format.
fn append(archive: &mut File, path: &Path, mode: usize, data: &[u8]) -> Result<()> {
    let name = path.to_str().with_context(|| format!("{path:?} is not UTF-8"))?;
    let fields = [0, mode, 0, 0, 1, 0, data.len(), 0, 0, 0, 0, name.len() + 1, 0];
    let header = format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat());
    for part in [header.as_bytes(), data] {
        archive.write_all(part)?;
        archive.write_all(&[0; 3][..part.len().wrapping_neg() % 4])?;
    }
    Ok(())
}

/// The folder with the kernel, its modules, QEMU and busybox. It gets its name only once it is complete.
fn tools() -> Result<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache"))).context("no home")?.join("dgw/vm");
    fs::create_dir_all(&cache).with_context(|| format!("cannot create {}", cache.display()))?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    let (tools, partial) = (cache.join(MODULES.join("+")), cache.join("partial"));
    if !tools.exists() {
        if partial.exists() {
            fs::remove_dir_all(&partial)?;
        }
        fs::create_dir(&partial)?;
        fetch(&partial).context("cannot fetch Debian 12's kernel, QEMU and busybox")?;
        fs::rename(partial.join("tools"), &tools)?;
        fs::remove_dir_all(partial)?;
    }
    Ok(tools)
}

/// Fills `work`/tools. Nothing is installed, as Debian 12's QEMU conflicts with a newer qemu-utils.
fn fetch(work: &Path) -> Result<()> {
    apt::update()?;
    let ask =
        |program: &str, args: &[&str]| shell::output(Command::new(program).env("LC_ALL", "C").args(args));
    // Versions are listed newest first, and those from backports are not 6.1.
    let versions = ask("apt-cache", &["show", "linux-image-amd64"])?;
    let kernel = versions.split_whitespace().find(|word| word.starts_with("linux-image-6.1."));
    let kernel = kernel.context("apt offers no 6.1 kernel")?;
    let plan = ask("apt-get", &["install", "--simulate", "--no-install-recommends", "qemu-system-x86"])?;
    let missing = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    shell::run(
        Command::new("apt-get")
            .current_dir(work)
            .args(["download", "--quiet", kernel])
            .args(PACKAGES)
            .args(missing.filter(|package| package.starts_with("lib"))),
    )?;

    let (tools, image) = (work.join("tools"), work.join("kernel"));
    for package in list(work)? {
        let is_kernel = package.strip_prefix(work)?.to_string_lossy().starts_with(kernel);
        let target = if is_kernel { &image } else { &tools };
        shell::run(Command::new("dpkg-deb").arg("-x").args([&package, target]))?;
    }
    fs::rename(image.join("boot").join(kernel.replace("linux-image", "vmlinuz")), tools.join("vmlinuz"))?;
    fs::create_dir(tools.join("modules"))?;
    MODULES.iter().try_for_each(|module| keep_module(module, &image, &tools.join("modules")))
}

/// Moves a module and its dependencies from `image` to `kept`, under names that sort in load order.
fn keep_module(name: &str, image: &Path, kept: &Path) -> Result<()> {
    let file = format!("{name}.ko");
    if list(kept)?.iter().any(|path| path.to_string_lossy().ends_with(&format!(".{file}"))) {
        return Ok(());
    }
    // A module's name and its file's name may differ in hyphens and underscores.
    let pattern = file.replace(['-', '_'], "[-_]");
    let path = shell::output(Command::new("find").arg(image).args(["-name", &pattern, "-print", "-quit"]))?;
    let module = fs::read(&path).with_context(|| format!("the kernel has no module {name}"))?;
    let depends = module.split(|&byte| byte == 0).find_map(|text| text.strip_prefix(b"depends="));
    for dependency in str::from_utf8(depends.unwrap_or_default())?.split_terminator(',') {
        keep_module(dependency, image, kept)?;
    }
    Ok(fs::rename(path, kept.join(format!("{:02}.{file}", list(kept)?.len())))?)
}

fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    entries.map(|entry| Ok(entry?.path())).collect()
}
