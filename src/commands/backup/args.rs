//! The flags of `tenprint backup`, and what they ask of the library.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::Timestamp;
use tenprint_backup::{
    Progress, WriteOptions,
    pattern::{Case, Patterns},
    save::{
        self, BackupOptions, CommandOutput, Excludes, Input, ListStyle, Marker, Reuse, Sources,
    },
};
use tenprint_repository::Compression;

use crate::{
    commands::{
        choose::{add_patterns, show, split_tags},
        prune::parse_share,
    },
    exit::Exit,
    output::note,
    units::{parse_size, parse_time},
};

const EXAMPLES: &str = "\
Examples:
  tenprint backup ~/work --exclude '*.o' --exclude-caches
  tenprint backup --one-file-system --tag nightly / /home
  tenprint backup --files-from list.txt --exclude-file excludes.txt
  tenprint backup --stdin-filename shop.sql --stdin-from-command -- pg_dump shop
  tenprint backup /srv/.zfs/snapshot/monday --set-path /srv

Exits with 3 if the snapshot was saved, but some files were unreadable or changed while read.";

const STREAMS: [&str; 2] = ["stdin", "stdin_from_command"];
const LISTS: [&str; 3] = ["files_from", "files_from_verbatim", "files_from_raw"];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Files and folders to save; with --stdin-from-command, the command
    #[arg(value_name = "PATH", required_unless_present = "stdin", required_unless_present_any = LISTS)]
    paths: Vec<OsString>,

    /// Also save the paths in this file: one a line, with # comments and wildcards. - is stdin
    #[arg(long, value_name = "FILE")]
    files_from: Vec<PathBuf>,

    /// The same, but every line is a path as it stands
    #[arg(long, value_name = "FILE")]
    files_from_verbatim: Vec<PathBuf>,

    /// The same, but every path ends with a zero byte, as from `find -print0`
    #[arg(long, value_name = "FILE")]
    files_from_raw: Vec<PathBuf>,

    /// Save standard input as one file
    #[arg(long, conflicts_with_all = LISTS, conflicts_with_all = ["paths", "stdin_from_command"])]
    stdin: bool,

    /// Save a command's output as one file. If the command fails, there is no snapshot
    #[arg(long, conflicts_with_all = LISTS)]
    stdin_from_command: bool,

    /// That file's path in the snapshot
    #[arg(long, value_name = "NAME", default_value = "stdin")]
    stdin_filename: OsString,

    /// Save the content of devices and named pipes, and of links to them, as files
    #[arg(long, conflicts_with_all = STREAMS)]
    read_special: bool,

    /// Save the only source as if it lay at PATH, as for a file system snapshot whose name changes
    #[arg(long, value_name = "PATH", conflicts_with_all = STREAMS, value_parser = OsStringValueParser::new().try_map(parse_set_path))]
    set_path: Option<OsString>,

    /// Look for the sources in DIR as if it were /, as for a mounted image or a restored backup
    #[arg(long, value_name = "DIR", conflicts_with_all = STREAMS, conflicts_with_all = ["set_path", "files_from"])]
    root: Option<PathBuf>,

    /// Label the snapshot (repeatable)
    #[arg(long, value_name = "TAG,...")]
    tag: Vec<String>,

    /// File the snapshot under this host [default: this machine's name, or that of --key-file]
    #[arg(short = 'H', long, env = "TENPRINT_HOST")]
    host: Option<String>,

    /// Compare with this snapshot [default: the latest of the same host and paths]
    #[arg(long, value_name = "SNAPSHOT")]
    pub parent: Option<String>,

    /// Read every file, even if it looks unchanged
    #[arg(short, long)]
    force: bool,

    /// Take a file as unchanged even if its ctime differs
    #[arg(long)]
    ignore_ctime: bool,

    /// Take a file as unchanged even if its ctime or inode number differs
    #[arg(long)]
    ignore_inode: bool,

    /// Report what would be saved, and write nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,

    /// File the snapshot under this time, as in '2026-03-01 02:00:00' [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    time: Option<Timestamp>,

    /// Write how the backup went to this file, in Prometheus's text format, after a failure too
    #[arg(long, value_name = "FILE")]
    pub metrics_file: Option<PathBuf>,

    /// Fingerprint everything first, ask the index once, and read new chunks again. Seldom needed, since a backup adapts to a slow index by itself
    #[arg(long, conflicts_with_all = STREAMS)]
    two_pass: bool,

    /// Store up to this much of a changed file again, where that spares its restores much downloading. 0 stores nothing twice [default: 5%]
    #[arg(long, env = "TENPRINT_MAX_REWRITE", value_name = "PERCENT", value_parser = parse_share)]
    max_rewrite: Option<f64>,

    #[command(flatten)]
    write: WriteFlags,

    #[command(flatten)]
    excludes: ExcludeFlags,
}

#[derive(clap::Args)]
pub struct WriteFlags {
    /// How many bytes may be held ahead of the index's answers [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    lookahead: Option<u64>,

    /// How hard to compress: off, fastest, auto, better, max, or a zstd level [default: auto]
    #[arg(long, env = "TENPRINT_COMPRESSION", value_name = "LEVEL")]
    compression: Option<Compression>,

    /// Upload at most this much a second, as in 5M. A bare number is KiB, and 0 is no limit
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit_upload: Option<u64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Leaving files out")]
pub struct PatternFlags {
    /// Leave out what matches (repeatable). A leading ! takes a match back
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,

    /// Read such patterns from a file, with # comments and $VARIABLES
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,

    /// Like --exclude, in any letter case
    #[arg(long, value_name = "PATTERN")]
    iexclude: Vec<OsString>,

    /// Like --exclude-file, in any letter case
    #[arg(long, value_name = "FILE")]
    iexclude_file: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Leaving files out")]
struct ExcludeFlags {
    #[command(flatten)]
    patterns: PatternFlags,

    /// Leave out what is in folders marked by a CACHEDIR.TAG file
    #[arg(long)]
    exclude_caches: bool,

    /// Leave out what is in folders that hold a file NAME, starting with HEADER if given
    #[arg(long, value_name = "NAME[:HEADER]", value_parser = parse_marker)]
    exclude_if_present: Vec<Marker>,

    /// Leave out files longer than this
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    exclude_larger_than: Option<u64>,

    /// Leave out files and folders that are marked with `chattr +d`
    #[arg(long)]
    exclude_nodump: bool,

    /// Do not enter other file systems
    #[arg(short = 'x', long)]
    one_file_system: bool,
}

impl Args {
    pub fn input(&self, progress: &Progress) -> anyhow::Result<Input> {
        let name = self.stdin_filename.as_bytes().to_vec();
        if self.stdin {
            return Ok(Input::Stream(Box::new(io::stdin()), name));
        }
        if let (true, [program, arguments @ ..]) = (self.stdin_from_command, &self.paths[..]) {
            return Ok(Input::Stream(
                Box::new(CommandOutput::new(program, arguments)),
                name,
            ));
        }
        let excludes = self.excludes.read()?;
        let mut found = Vec::new();
        let mut named: Vec<PathBuf> = self.paths.iter().map(Into::into).collect();
        let lists = [
            (&self.files_from, ListStyle::Patterns),
            (&self.files_from_verbatim, ListStyle::Verbatim),
            (&self.files_from_raw, ListStyle::Raw),
        ];
        for (files, style) in lists {
            for file in files {
                let paths = read_list(file, style)
                    .with_context(|| format!("cannot read the paths in {}", show(file)))?;
                if paths.is_empty() {
                    note!("warning: the list {} names no paths", show(file));
                }
                if style == ListStyle::Raw {
                    &mut found
                } else {
                    &mut named
                }
                .extend(paths);
            }
        }
        if self.set_path.is_some() && named.len() + found.len() > 1 {
            return Err(Exit::Usage.because(anyhow::anyhow!(
                "--set-path needs exactly one source; back up each by itself"
            )));
        }
        let mut sources = Sources::new(self.root.as_deref(), named, found, &excludes, progress)?;
        if let Some(path) = &self.set_path {
            sources.set_path(path.as_bytes())?;
        }
        if self.read_special {
            sources.read_special();
        }
        Ok(Input::Files(sources.into(), excludes))
    }

    pub fn host(&self) -> Option<&str> {
        self.host.as_deref().filter(|host| !host.is_empty())
    }

    /// All but the parent, which needs the repository.
    pub fn options(&self) -> BackupOptions {
        let mut options = BackupOptions::default();
        let machine = || {
            rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned()
        };
        options.host = self.host().map_or_else(machine, str::to_owned);
        options.tags = self.tag.iter().flat_map(|list| split_tags(list)).collect();
        options.reuse = match (self.force, self.ignore_inode, self.ignore_ctime) {
            (true, ..) => Reuse::Never,
            (_, true, _) => Reuse::IgnoreInode,
            (.., true) => Reuse::IgnoreChangeTime,
            _ => Reuse::Strict,
        };
        options.two_pass = self.two_pass;
        options.time = self.time;
        options.write = self.write.options();
        options.write.max_rewrite = self.max_rewrite.unwrap_or(options.write.max_rewrite);
        options.write.dry_run = self.dry_run;
        options
    }
}

impl WriteFlags {
    pub fn options(&self) -> WriteOptions {
        let usual = WriteOptions::default();
        WriteOptions {
            limit_upload: self.limit_upload.filter(|&rate| rate > 0),
            compression: self.compression.unwrap_or_default(),
            lookahead_bytes: self.lookahead.unwrap_or(usual.lookahead_bytes),
            ..usual
        }
    }
}

impl PatternFlags {
    /// A list for each way of treating letter case.
    pub fn read(&self) -> anyhow::Result<Vec<Patterns>> {
        let mut lists = Vec::new();
        for (files, typed, case) in [
            (&self.exclude_file, &self.exclude, Case::Exact),
            (&self.iexclude_file, &self.iexclude, Case::Any),
        ] {
            let mut patterns = Patterns::default();
            add_patterns(&mut patterns, files, typed, case)?;
            lists.push(patterns);
        }
        Ok(lists)
    }
}

impl ExcludeFlags {
    fn read(&self) -> anyhow::Result<Excludes> {
        let mut excludes = Excludes::default();
        excludes.patterns = self.patterns.read()?;
        excludes.markers.clone_from(&self.exclude_if_present);
        excludes
            .markers
            .extend(self.exclude_caches.then(Marker::cache_tag));
        excludes.larger_than_bytes = self.exclude_larger_than;
        excludes.nodump = self.exclude_nodump;
        excludes.one_file_system = self.one_file_system;
        Ok(excludes)
    }
}

fn read_list(file: &Path, style: ListStyle) -> anyhow::Result<Vec<PathBuf>> {
    let list: Box<dyn Read> = if file == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file)?)
    };
    Ok(save::read_list(list, style)?)
}

/// `--path` takes a relative path from the working folder, so it would not find such a snapshot.
fn parse_set_path(path: OsString) -> Result<OsString, &'static str> {
    let is_absolute = Path::new(&path).is_absolute();
    is_absolute
        .then_some(path)
        .ok_or("give an absolute path, as in /srv/data")
}

fn parse_marker(text: &str) -> Result<Marker, &'static str> {
    let (name, header) = text.split_once(':').unwrap_or((text, ""));
    Marker::new(name.as_bytes(), header.as_bytes())
        .ok_or("give a file's name with no folder, as in .nobackup")
}

/// A bare number means what it does in restic.
fn parse_rate(text: &str) -> Result<u64, String> {
    match text.trim().parse::<f64>() {
        Ok(_) => parse_size(&format!("{}K", text.trim())),
        Err(_) => parse_size(text),
    }
}
