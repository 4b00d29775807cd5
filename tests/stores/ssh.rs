//! SFTP through a real `ssh` and `sshd` on loopback, and against servers that can do less.

use std::{env, fs, net::TcpStream, os::unix::fs::PermissionsExt, path::Path, process::Command};

use rustix::process::{Pid, Signal, kill_process};
use tenprint_testkit::{
    Run, Running, Sandbox, SmallDisk, can, data, free_address, may_mount, tree, wait_until,
};

use crate::{
    sftp::SERVER,
    site::{assert_says, binary, files_below},
};

const SSHD: &str = "/usr/sbin/sshd";

/// An `sshd` with keys of its own, and an `ssh` on `PATH` that knows it as `vault` and knows nothing else.
struct Vault {
    sandbox: Sandbox,
    _server: Running,
}

impl Vault {
    fn start(sandbox: &Sandbox) -> Option<Self> {
        // As root it needs this folder, which its service would make.
        let may_start =
            !rustix::process::geteuid().is_root() || fs::create_dir_all("/run/sshd").is_ok();
        if !can("start sshd", may_start && Path::new(SSHD).exists()) {
            return None;
        }
        for key in ["host", "user", "stranger"] {
            let mut make = Command::new("ssh-keygen");
            make.args(["-q", "-t", "ed25519", "-N", "", "-f"])
                .arg(sandbox.path(key));
            Run::new(make).ok();
        }
        let (address, home) = (free_address(), sandbox.path("").display().to_string());
        let (host, port) = address.split_once(':').unwrap();
        let config = sandbox.write(
            "sshd.conf",
            format!(
                "ListenAddress {address}\nHostKey {home}host\nAuthorizedKeysFile {home}user.pub\nPidFile none\n\
                 StrictModes no\nUsePAM no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n\
                 Subsystem sftp {SERVER}\n"
            ),
        );
        let host_key = fs::read_to_string(sandbox.path("host.pub")).unwrap();
        sandbox.write("known_hosts", format!("vault {host_key}"));
        sandbox.write(
            "ssh.conf",
            format!(
                "Host locked\n IdentityFile {home}stranger\nHost vault\n IdentityFile {home}user\n\
                 Host *\n HostName {host}\n Port {port}\n HostKeyAlias vault\n BatchMode yes\n IdentitiesOnly yes\n\
                 IdentityAgent none\n UserKnownHostsFile {home}known_hosts\n GlobalKnownHostsFile none\n"
            ),
        );
        let ssh = format!(
            "#!/bin/sh\necho $$ >>{home}pids\necho noise: Permission denied >&2\nexec /usr/bin/ssh -F {home}ssh.conf \"$@\"\n"
        );
        fs::set_permissions(
            sandbox.write("bin/ssh", ssh),
            fs::Permissions::from_mode(0o755),
        )
        .unwrap();
        let mut server = Run::new(Command::new(SSHD))
            .args(["-D", "-e", "-f"])
            .arg(config)
            .spawn();
        wait_until("sshd", || {
            assert!(server.is_running(), "{}", server.stderr());
            TcpStream::connect(&address).is_ok()
        });
        Some(Self {
            sandbox: sandbox.clone(),
            _server: server,
        })
    }

    fn run(&self, host: &str, line: &str) -> Run {
        let path = format!(
            "{}:{}",
            self.sandbox.path("bin").display(),
            env::var("PATH").unwrap()
        );
        let repository = format!("sftp:{host}:{}", self.sandbox.path(REPOSITORY).display());
        (self.sandbox.run(line.split_whitespace()))
            .env("PATH", path)
            .env("TENPRINT_REPO", repository)
    }

    /// The ids of the `ssh` processes that have been started.
    fn pids(&self) -> Vec<i32> {
        let pids = fs::read_to_string(self.sandbox.path("pids")).unwrap_or_default();
        pids.lines().map(|pid| pid.parse().unwrap()).collect()
    }
}

/// No shell may see it, and its folders do not exist.
const REPOSITORY: &str = "far/-a b;$(c)";

fn through(sandbox: &Sandbox, command: &str, repository: &Path, line: &str) -> Run {
    (sandbox.run(line.split_whitespace()))
        .env(
            "TENPRINT_REPO",
            format!("sftp:unused.invalid:{}", repository.display()),
        )
        .env("TENPRINT_SFTP_COMMAND", command)
        .env_remove("TENPRINT_PASSWORD")
}

/// Backs up, forgets, prunes, checks and restores.
fn live_a_life(sandbox: &Sandbox, run: impl Fn(&str) -> Run) {
    data::tree(&sandbox.path("files"), 1, 300, 30 << 10);
    sandbox.write("files/lost", data::bytes(2, 1 << 20));
    run("backup files").ok();
    fs::remove_file(sandbox.path("files/lost")).unwrap();
    run("backup files").ok();
    let pruned = run("forget --keep-last 1 --group-by host --prune --max-unused 0").json();
    assert!(
        pruned["prune"]["containers_compacted"].as_u64() > Some(0),
        "{pruned}"
    );
    run("check --read-data").ok();
    run("restore latest --target out").ok();
    tree::assert_same(sandbox.path("files"), sandbox.path("out/files"));
}

#[test]
fn a_repository_lives_behind_a_real_sshd_and_outlasts_a_cut_connection() {
    let sandbox = Sandbox::new(binary());
    let Some(vault) = Vault::start(&sandbox) else {
        return;
    };
    let (run, root) = (
        |line: &str| vault.run("vault", line),
        sandbox.path(REPOSITORY),
    );
    assert_says(
        &run("snapshots").fails(10),
        &["no repository at sftp:vault:"],
    );
    run("init").ok();
    assert_eq!(
        root.join("config").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    let image = data::bytes(3, 40 << 20);
    let (before, logins) = (files_below(&root, "containers").len(), vault.pids().len());
    let backup = run("backup --stdin --limit-upload 16M")
        .stdin(&image)
        .spawn();
    wait_until("an upload", || {
        files_below(&root, "containers").len() > before
    });
    kill_process(Pid::from_raw(vault.pids()[logins]).unwrap(), Signal::KILL).unwrap();
    backup.wait().expect(0);
    assert_eq!(vault.pids().len(), logins + 2);
    assert!(run("dump latest stdin").ok().stdout == image);
    assert!(
        !files_below(&root, "containers").concat().contains('#'),
        "a draft was left"
    );
    // What a killed client leaves is for prune.
    let draft = root.join(files_below(&root, "containers").remove(0) + "#7");
    fs::write(&draft, "half a container").unwrap();
    live_a_life(&sandbox, run);
    assert!(!draft.exists());
    // The same folder is a local repository too.
    sandbox
        .run(["check", "--no-index", "--read-data", "--repo", REPOSITORY])
        .ok();

    let logins = vault.pids().len();
    assert_says(
        &vault.run("locked", "snapshots").fails(1),
        &["Permission denied (publickey)", "can log in"],
    );
    assert_says(
        &vault.run("-oBatchMode=no", "snapshots").fails(2),
        &["no valid host name"],
    );
    assert_eq!(
        vault.pids().len(),
        logins + 1,
        "a refused login is not tried again"
    );
}

#[test]
fn a_server_without_links_or_a_rename_that_replaces_will_do() {
    let sandbox = Sandbox::new(binary());
    let (command, root) = (
        format!("{SERVER} -P hardlink,posix-rename,fsync,statvfs"),
        sandbox.path("repo"),
    );
    let run = |line: &str| through(&sandbox, &command, &root, line);
    run("init --no-encryption").ok();
    // More names than one answer holds, and none of them ours.
    (0..250).for_each(|number| drop(sandbox.write(format!("repo/snapshots/other {number}"), "")));
    fs::write(
        root.join("snapshots")
            .join(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"\xff")),
        "",
    )
    .unwrap();
    live_a_life(&sandbox, run);

    let read_only = |line: &str| through(&sandbox, &format!("{SERVER} -R"), &root, line);
    read_only("ls latest").ok();
    assert_says(
        &read_only("backup files").fails(1),
        &["cannot write", "allows"],
    );
}

#[test]
fn a_command_that_does_not_serve_is_named_within_seconds() {
    let sandbox = Sandbox::new(binary());
    for (command, code, cause) in [
        ("no-such-program", 1, "cannot run no-such-program"),
        ("sh -c 'echo no route >&2'", 1, "no route"),
        (
            "sh -c 'echo Welcome to the vault; exec cat >/dev/null'",
            1,
            "does not speak SFTP",
        ),
        ("sh -c 'open", 2, "open quote"),
    ] {
        let run = through(
            &sandbox,
            command,
            "repo".as_ref(),
            "snapshots --store-patience 1s",
        );
        assert_says(&run.fails(code), &[cause]);
    }
}

#[test]
fn a_full_disk_on_the_server_is_final_at_once() {
    if !may_mount() {
        return;
    }
    let sandbox = Sandbox::new(binary());
    fs::create_dir(sandbox.path("disk")).unwrap();
    let _disk = SmallDisk::mount(sandbox.path("disk"), 4);
    let run = |line: &str| through(&sandbox, SERVER, &sandbox.path("disk/repo"), line);
    run("init --no-encryption").ok();
    let error = run("backup --stdin")
        .stdin(data::bytes(1, 8 << 20))
        .fails(1);
    assert_says(&error, &["disk is full", "make room"]);
    run("backup --stdin").stdin("what fits").ok();
}
