//! A repository in a sandbox, and ways to run the binary under limits.

use std::{
    ffi::OsStr,
    fs,
    ops::Deref,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
pub use tenprint_testkit::can;
use tenprint_testkit::{Run, Sandbox};

const WITHOUT_CAPABILITIES: [&str; 3] = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];

/// A sandbox whose commands use the repository `repo` in it.
pub struct Site {
    sandbox: Sandbox,
    is_encrypted: bool,
    /// For what the client remembers and caches, which a backup of the whole sandbox should not find.
    state: tempfile::TempDir,
}

impl Deref for Site {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Site {
    /// Without a password, which would cost every command a key derivation.
    pub fn new() -> Self {
        Self::with(&["--no-encryption"])
    }

    pub fn with(init_flags: &[&str]) -> Self {
        let site = Self {
            sandbox: Sandbox::new(env!("CARGO_BIN_EXE_tenprint")),
            state: tempfile::tempdir().unwrap(),
            is_encrypted: !init_flags.contains(&"--no-encryption"),
        };
        site.tenprint("init").args(init_flags).ok();
        site
    }

    /// Prepares a command, whose words are split at spaces.
    pub fn tenprint(&self, words: &str) -> Run {
        self.with_repository(self.run(words.split(' ')))
    }

    fn with_repository(&self, run: Run) -> Run {
        let run = run
            .env("TENPRINT_REPO", self.path("repo"))
            .env("XDG_STATE_HOME", self.state.path().join("state"))
            .env("XDG_CACHE_HOME", self.state.path().join("cache"));
        if self.is_encrypted {
            run
        } else {
            run.env_remove("TENPRINT_PASSWORD")
        }
    }

    /// The same, started by way of another program.
    pub fn under(&self, wrapper: &[&str], words: &str) -> Run {
        let inner = self.command();
        let mut outer = Command::new(wrapper[0]);
        outer
            .args(&wrapper[1..])
            .arg(inner.get_program())
            .args(words.split(' '));
        for (name, value) in inner.get_envs() {
            match value {
                Some(value) => outer.env(name, value),
                None => outer.env_remove(name),
            };
        }
        self.with_repository(Run::new(outer).current_dir(self.path("")))
    }

    /// The same, with no more rights than a file's mode gives.
    pub fn unprivileged(&self, words: &str) -> Run {
        self.under(
            if is_root() {
                &WITHOUT_CAPABILITIES
            } else {
                &["env"]
            },
            words,
        )
    }

    pub fn backup(&self, words: &str) -> Value {
        self.tenprint(&format!("backup {words}")).json()
    }

    /// The lines of `tenprint ls latest`.
    pub fn paths(&self) -> Vec<String> {
        self.tenprint("ls latest")
            .ok()
            .stdout()
            .lines()
            .map(String::from)
            .collect()
    }

    pub fn snapshots(&self) -> Vec<Value> {
        self.tenprint("snapshots")
            .json()
            .as_array()
            .unwrap()
            .clone()
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Writes each file with its own name as content.
    pub fn files(&self, names: &str) {
        names
            .split(' ')
            .for_each(|name| drop(self.write(name, name)));
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        Run::new(Command::new("sh"))
            .args(["-ec", script])
            .current_dir(self.path(""))
            .ok()
            .stdout()
    }

    /// Compares content, times, owners, links, ACLs and attributes, with none of our code.
    #[track_caller]
    pub fn assert_identical(&self, expected: &str, found: &str) {
        let differences = self.shell(&format!(
            "rsync -naHAXc --delete --modify-window=-1 --itemize-changes {expected}/ {found}/"
        ));
        assert_eq!(differences, "");
    }

    /// The files of the repository's containers.
    pub fn containers(&self) -> Vec<PathBuf> {
        self.shell("find repo/containers -type f")
            .lines()
            .map(|line| self.path(line))
            .collect()
    }
}

impl Drop for Site {
    /// Without root, a folder that is closed to its owner could not be deleted.
    fn drop(&mut self) {
        Command::new("chmod")
            .args(["-Rf", "u+rwx"])
            .arg(self.path(""))
            .status()
            .ok();
    }
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn can_drop_rights() -> bool {
    let [program, flags @ ..] = WITHOUT_CAPABILITIES;
    let dropped = || {
        Command::new(program)
            .args(flags)
            .arg("true")
            .status()
            .is_ok_and(|status| status.success())
    };
    can("give up root's rights", !is_root() || dropped())
}

pub fn bytes_name(bytes: &[u8]) -> &OsStr {
    std::os::unix::ffi::OsStrExt::from_bytes(bytes)
}

pub fn number(report: &Value, field: &str) -> u64 {
    report[field]
        .as_u64()
        .unwrap_or_else(|| panic!("no number {field} in {report}"))
}

pub fn id(report: &Value) -> &str {
    report["snapshot_id"].as_str().unwrap()
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

pub fn set_attribute(path: &Path, name: &str, value: &[u8]) -> bool {
    rustix::fs::lsetxattr(path, name, value, rustix::fs::XattrFlags::empty()).is_ok()
}

/// An ACL in the kernel's form, which lets user 4242 read.
pub fn acl() -> Vec<u8> {
    let entries = [
        (0x01u16, 7u16, u32::MAX),
        (0x02, 4, 4242),
        (0x04, 5, u32::MAX),
        (0x10, 5, u32::MAX),
        (0x20, 0, u32::MAX),
    ];
    let encoded = entries.map(|(tag, rights, id)| {
        [
            &tag.to_le_bytes()[..],
            &rights.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    });
    [&2u32.to_le_bytes()[..], &encoded.concat()].concat()
}

/// Fills `src` with one of everything that this user can make.
pub fn menagerie(site: &Site) {
    site.write("src/large", tenprint_testkit::data::bytes(1, 1_500_000));
    site.files("src/plain src/sub/first src/sub.txt src/locked/inner src/shared/file");
    site.write(
        format!("src/{}/{}", "d".repeat(200), "é".repeat(127)),
        "long",
    );
    site.write(bytes_name(b"src/caf\xe9 \n\x1b[2J\\"), "odd");
    std::os::unix::fs::symlink(
        bytes_name(&[b"../\xff\n", &[b'x'; 300][..]].concat()),
        site.path("src/dangling"),
    )
    .unwrap();
    site.shell(
        "cd src; mkdir empty sticky; : > nothing; mkfifo fifo; ln -s sub link
         ln sub/first second; ln sub/first sub/third; ln large large-again; ln fifo fifo-again; ln -P link link-again
         truncate -s 3M sparse; echo middle >> sparse; truncate -s 5M sparse
         touch -d '1969-07-20 20:17:40.123456789' plain; touch -d '2345-01-02 03:04:05.999999999' sub
         touch -h -d '2001-02-03 04:05:06.000000007' link; touch -d @0 nothing",
    );
    if can(
        "set owners or make devices",
        is_root()
            && Command::new("mknod")
                .arg(site.path("src/null"))
                .args(["c", "1", "3"])
                .status()
                .unwrap()
                .success(),
    ) {
        site.shell("cd src; mknod disk b 259 70000; chown -h 1234:5678 link fifo sub null; chown 3000000:3000001 plain");
    }
    let set = |name, attribute, value: &[u8]| {
        set_attribute(&site.path("src").join(name), attribute, value)
    };
    let has_attributes = set("locked/inner", "user.note", b"\0\xff")
        && set("sub", "user.long", &[7; 2000])
        && set("nothing", "user.a=%", b"");
    can("set extended attributes", has_attributes);
    can(
        "set ACLs",
        set("locked/inner", "system.posix_acl_access", &acl())
            && set("shared", "system.posix_acl_default", &acl()),
    );
    let capability = [1, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    can(
        "set privileged attributes",
        set("plain", "security.capability", &capability) && set("link", "trusted.note", b"x"),
    );
    site.shell("cd src; chmod 6755 plain; chmod 1777 sticky; chmod 2750 sub; chmod 444 locked/inner; chmod 555 locked");
}
