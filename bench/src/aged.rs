//! `aged`: what a large file costs after many days of small changes, in a distant bucket.

use std::{fs, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tenprint_testkit::{
    PASSWORD, Run, Sandbox,
    bucket::{Bucket, Traffic},
    data,
};

use crate::{
    backup::{tools::Tool, usage::Usage},
    files::files_in,
    index::{nodes::Site, workload::median},
};

#[derive(clap::Args)]
pub struct Args {
    /// The size of the file, which is made of pages of 8 KiB
    #[arg(long, default_value_t = 256)]
    mib: usize,
    /// How many backups are made
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
    days: u64,
    /// The percentage of its pages that are written anew each day
    #[arg(long, default_value_t = 1.0)]
    percent: f64,
    /// How long the bucket takes to answer whatever is measured
    #[arg(long, default_value_t = 30)]
    delay_ms: u64,
    /// Times are the medians of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// The size of the other file, which grows by 4 bytes
    #[arg(long, default_value_t = 128)]
    grown_mib: usize,
    /// Passed to `tenprint backup`
    #[arg(long, value_name = "PERCENT")]
    max_rewrite: Option<String>,
    /// Leave restic out, even if it is installed
    #[arg(long)]
    no_peers: bool,
    #[command(flatten)]
    site: Site,
}

/// Every command that reads starts with an empty cache.
#[derive(Serialize)]
pub struct Row {
    tool: String,
    version: String,
    /// Of the first backup of the file that grows, and of the second.
    first_queries: Option<u64>,
    grown_queries: Option<u64>,
    stored_over_file: f64,
    restore_download_over_file: f64,
    restore_requests: u64,
    first_restore_s: f64,
    restore_s: f64,
    restore_speed_over_first: f64,
    dump_download_over_file: f64,
    dump_s: f64,
    check_download_over_stored: f64,
    check_s: f64,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    ensure!(
        (0.0..=100.0).contains(&args.percent),
        "--percent must be from 0 to 100"
    );
    ensure!(args.mib > 0, "--mib must be at least 1");
    let mut rows = Vec::new();
    for tool in [Tool::Tenprint, Tool::Restic] {
        let sandbox = args.site.sandbox()?;
        let version = tool
            .version(&sandbox)
            .filter(|_| !(args.no_peers && tool.is_peer()));
        match version {
            Some(version) => rows.push(Subject::create(tool, sandbox)?.measure(&args, version)?),
            None => eprintln!("{} is left out", tool.name()),
        }
    }
    Ok(rows)
}

/// One tool's encrypted repository in a bucket.
struct Subject {
    tool: Tool,
    bucket: Bucket,
    sandbox: Sandbox,
}

impl Subject {
    fn create(tool: Tool, sandbox: Sandbox) -> Result<Self> {
        let subject = Self {
            tool,
            bucket: Bucket::honest(sandbox.path("repo")),
            sandbox,
        };
        // restic would ask the bucket to exist, so it begins its repository in the folder.
        let line = if tool.is_peer() {
            "init --repo repo"
        } else {
            "init"
        };
        Usage::of(subject.command(line))?;
        Ok(subject)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = (self.tool.program()).map_or(self.sandbox.command(), Command::new);
        self.bucket
            .serve(&mut command)
            .args(line.split_whitespace())
            .current_dir(self.sandbox.path(""))
            .env("XDG_CACHE_HOME", self.sandbox.path("cache"))
            .env("TENPRINT_INDEX_DIR", self.sandbox.path("index"))
            .env("RESTIC_PASSWORD", PASSWORD);
        command
    }

    /// Returns how many fingerprints the index was asked about, if the tool has one.
    fn back_up(&self, name: &str, content: &[u8], args: &Args) -> Option<u64> {
        self.sandbox.write(name, content);
        let mut backup = Run::new(self.command("backup --json")).arg(name);
        if let Some(share) = args.max_rewrite.as_ref().filter(|_| !self.tool.is_peer()) {
            backup = backup.args(["--max-rewrite", share]);
        }
        let output = backup.ok();
        (!self.tool.is_peer()).then(|| output.json()["index_queries"].as_u64())?
    }

    /// The median time of a command through the distant bucket, and its last run's requests.
    fn time(&self, line: &str, runs: u64, args: &Args) -> Result<(f64, Traffic)> {
        let mut seconds = Vec::new();
        self.bucket.set_delay(Duration::from_millis(args.delay_ms));
        for _ in 0..runs {
            for folder in ["cache", "out"].map(|name| self.sandbox.path(name)) {
                fs::create_dir_all(&folder).and_then(|()| fs::remove_dir_all(folder))?;
            }
            self.bucket.take_traffic();
            seconds.push(Usage::of(self.command(line))?.wall_s);
        }
        self.bucket.set_delay(Duration::ZERO);
        Ok((median(seconds), self.bucket.take_traffic()))
    }

    fn restore(&self, content: &[u8], args: &Args) -> Result<(f64, Traffic)> {
        let measured = self.time("restore latest --target out", args.runs, args)?;
        let restored = fs::read(self.sandbox.path("out/file")).context("no file was restored")?;
        ensure!(
            restored == content,
            "{} restored other bytes",
            self.tool.name()
        );
        Ok(measured)
    }

    fn measure(&self, args: &Args, version: String) -> Result<Row> {
        let mut content = data::bytes(0, args.mib << 20);
        self.back_up("file", &content, args);
        let (first_restore_s, _) = self.restore(&content, args)?;
        for day in 2..=args.days {
            data::rewrite_pages(&mut content, day, args.percent / 100.0);
            self.back_up("file", &content, args);
        }
        let (restore_s, restore) = self.restore(&content, args)?;
        let (dump_s, dump) = self.time("dump latest file", 1, args)?;
        let dumped = Run::new(self.command("dump latest file")).ok().stdout;
        ensure!(dumped == content, "{} dumped other bytes", self.tool.name());
        let (check_s, check) = self.time("check --read-data", 1, args)?;
        let files = files_in(&self.sandbox.path("repo"))?;
        let stored = files.iter().map(|file| Ok(file.metadata()?.len()));
        let stored = stored.sum::<Result<u64>>()? as f64;

        let mut grown = data::bytes(1, args.grown_mib << 20);
        let first_queries = self.back_up("grown", &grown, args);
        grown.extend(b"more");
        let over_file = |bytes: f64| bytes / content.len() as f64;
        Ok(Row {
            tool: self.tool.name(),
            version,
            first_queries,
            grown_queries: self.back_up("grown", &grown, args),
            stored_over_file: over_file(stored),
            restore_download_over_file: over_file(restore.bytes_downloaded as f64),
            restore_requests: restore.requests,
            first_restore_s,
            restore_s,
            restore_speed_over_first: first_restore_s / restore_s,
            dump_download_over_file: over_file(dump.bytes_downloaded as f64),
            dump_s,
            check_download_over_stored: check.bytes_downloaded as f64 / stored,
            check_s,
        })
    }
}
