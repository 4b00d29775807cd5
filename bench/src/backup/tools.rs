//! How each backup tool is driven.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tenprint_testkit::{PASSWORD, Sandbox, TestCluster, tree};

use super::usage::Usage;
use crate::{files::files_in, index::nodes};

/// Chunks of 1 to 64 KiB, and about 5 KiB on average: near the size of our small ones.
const BORG_SMALL_CHUNKS: &str = "buzhash,10,16,12,4095";

const HOST: &str = "host";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Tool {
    /// With its embedded index
    Tenprint,
    /// Through three nodes on this machine
    TenprintCluster,
    /// The same, on 24 ranges
    TenprintRanges,
    /// With its embedded index and a write-only key
    TenprintWriteOnly,
    Restic,
    /// With -C zstd,3
    Borg,
    /// The same, with chunks of about 5 KiB
    BorgSmall,
    Rustic,
}

impl Tool {
    pub fn name(self) -> String {
        let value = self.to_possible_value();
        value.map_or_else(String::new, |value| value.get_name().into())
    }

    /// The program of a peer.
    pub fn program(self) -> Option<&'static str> {
        match self {
            Self::Tenprint
            | Self::TenprintCluster
            | Self::TenprintRanges
            | Self::TenprintWriteOnly => None,
            Self::Restic => Some("restic"),
            Self::Borg | Self::BorgSmall => Some("borg"),
            Self::Rustic => Some("rustic"),
        }
    }

    /// How many ranges its cluster has, if it uses one.
    pub fn ranges(self) -> Option<&'static str> {
        match self {
            Self::TenprintCluster => Some("1"),
            Self::TenprintRanges => Some("24"),
            _ => None,
        }
    }

    /// Whether it is another tool as its users run it.
    pub fn is_peer(self) -> bool {
        matches!(self, Self::Restic | Self::Borg | Self::Rustic)
    }

    /// `None` if it is not installed.
    pub fn version(self, sandbox: &Sandbox) -> Option<String> {
        let mut command = self.program().map_or(sandbox.command(), Command::new);
        let flag = match self {
            Self::Restic => "version",
            _ => "--version",
        };
        let output = String::from_utf8(command.arg(flag).output().ok()?.stdout).ok()?;
        let version = output.split_whitespace().nth(1)?;
        Some(version.trim_start_matches('v').into())
    }
}

/// An encrypted repository of one tool, with that tool's caches. Dropping it deletes both.
pub struct Repository {
    tool: Tool,
    cluster: Option<TestCluster>,
    sandbox: Sandbox,
    backups: usize,
}

impl Repository {
    pub fn create(tool: Tool, sandbox: Sandbox) -> Result<Self> {
        let repository = Self {
            tool,
            cluster: (tool.ranges()).map(|ranges| sandbox.cluster(3, &["--ranges", ranges])),
            sandbox,
            backups: 0,
        };
        let mut init = repository.command("init");
        if matches!(tool, Tool::Borg | Tool::BorgSmall) {
            init.args(["--encryption", "repokey"]);
        }
        Usage::of(init)?;
        if tool == Tool::TenprintWriteOnly {
            repository.enrol(HOST)?;
        }
        Ok(repository)
    }

    /// Makes a write-only key for `host`, which [`back_up_as`](Self::back_up_as) then uses.
    pub fn enrol(&self, host: &str) -> Result<()> {
        Usage::of(self.command("upgrade"))?;
        let mut add = self.command("key");
        add.args(["add", "--write-only", "--host", host, "--output"]);
        add.arg(self.sandbox.path(host));
        Usage::of(add).map(drop)
    }

    /// The beginning of a backup of `host`, with its key if it has one. For Tenprint.
    pub fn back_up_as(&self, host: &str) -> Command {
        let (mut command, key) = (self.command("backup"), self.sandbox.path(host));
        command.args(["--host", host]);
        if key.exists() {
            command.arg("--key-file").arg(key);
        }
        command
    }

    /// Makes a repository in `sandbox`, and times a copy of all snapshots to it. For Tenprint and restic.
    pub fn copy_to(&self, sandbox: Sandbox, cuts_alike: bool) -> Result<(Self, Usage)> {
        let copy = Self {
            tool: self.tool,
            cluster: None,
            sandbox,
            backups: self.backups,
        };
        let from = |name| {
            let mut command = copy.command(name);
            command
                .arg("--from-repo")
                .arg(self.sandbox.path("repository"));
            command.envs(
                ["TENPRINT_FROM_PASSWORD", "RESTIC_FROM_PASSWORD"].map(|name| (name, PASSWORD)),
            );
            command
        };
        let mut like = from("init");
        like.arg("--copy-chunker-params");
        Usage::of(if cuts_alike {
            like
        } else {
            copy.command("init")
        })?;
        let usage = Usage::of(from("copy"))?;
        Ok((copy, usage))
    }

    pub fn command(&self, name: &str) -> Command {
        let mut command = (self.tool.program()).map_or(self.sandbox.command(), Command::new);
        let repository = self.sandbox.path("repository");
        command
            .arg(name)
            .env("HOME", self.sandbox.path("home"))
            .env_remove("XDG_CACHE_HOME")
            .env_remove("XDG_CONFIG_HOME");
        for variable in [
            "TENPRINT_REPO",
            "RESTIC_REPOSITORY",
            "BORG_REPO",
            "RUSTIC_REPOSITORY",
        ] {
            command.env(variable, &repository);
        }
        for variable in ["RESTIC_PASSWORD", "BORG_PASSPHRASE", "RUSTIC_PASSWORD"] {
            command.env(variable, PASSWORD);
        }
        if let Some(cluster) = &self.cluster {
            command.env("TENPRINT_CLUSTER", cluster.addresses().join(","));
        }
        command
    }

    /// Backs `source` up under its bare name. The CPU time includes the nodes'.
    pub fn back_up(&mut self, source: &Path) -> Result<Usage> {
        self.backups += 1;
        let mut command = match self.tool {
            Tool::Borg | Tool::BorgSmall => {
                let mut create = self.command("create");
                create.args(["-C", "zstd,3"]);
                if self.tool == Tool::BorgSmall {
                    create.args(["--chunker-params", BORG_SMALL_CHUNKS]);
                }
                create.arg(format!("::{}", self.backups));
                create
            }
            Tool::TenprintWriteOnly => self.back_up_as(HOST),
            _ => self.command("backup"),
        };
        let (folder, name) = split(source)?;
        command.current_dir(folder).arg(name);
        let of_nodes = || {
            let time = self.cluster.as_ref().map(nodes::cpu_time).transpose()?;
            anyhow::Ok(time.unwrap_or_default().as_secs_f64())
        };
        let (before, mut usage) = (of_nodes()?, Usage::of(command)?);
        usage.cpu_s += of_nodes()? - before;
        Ok(usage)
    }

    /// Restores the last backup into the empty folder `target`, and compares it with `source`.
    pub fn restore(&self, source: &Path, target: &Path) -> Result<Usage> {
        fs::create_dir(target)?;
        let (name, arguments) = match self.tool {
            Tool::Borg | Tool::BorgSmall => ("extract", format!("::{}", self.backups)),
            Tool::Rustic => ("restore", "latest .".into()),
            _ => ("restore", "latest --target .".into()),
        };
        let mut command = self.command(name);
        command.current_dir(target).args(arguments.split(' '));
        let usage = Usage::of(command)?;
        let (restored, tool) = (target.join(split(source)?.1), self.tool.name());
        let is_same = match source.is_dir() {
            true => tree::differences(source, &restored).is_empty(),
            false => Command::new("cmp")
                .arg(source)
                .arg(restored)
                .status()?
                .success(),
        };
        ensure!(is_same, "{tool} did not restore {}", source.display());
        Ok(usage)
    }

    /// Writes the file of the last backup to a pipe, and once more to compare it. For Tenprint only.
    pub fn dump(&self, source: &Path) -> Result<Usage> {
        let name = split(source)?.1;
        let dump = || {
            let mut command = self.command("dump");
            command.arg("latest").arg(name);
            command
        };
        let usage = Usage::of(dump())?;
        let is_same = dump().output()?.stdout == fs::read(source)?;
        ensure!(is_same, "dump did not give {}", source.display());
        Ok(usage)
    }

    /// The length of all its files, an embedded index's too.
    pub fn bytes(&self) -> Result<u64> {
        let files = files_in(&self.sandbox.path("repository"))?;
        files.iter().map(|file| Ok(file.metadata()?.len())).sum()
    }
}

fn split(path: &Path) -> Result<(&Path, &Path)> {
    let parts = path.parent().zip(path.file_name().map(Path::new));
    parts.with_context(|| format!("{} has no name", path.display()))
}
