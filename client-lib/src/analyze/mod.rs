//! Predicts what chunking settings would save on some data, with no repository.
//!
//! The input is read once. Every setting runs the code that a backup runs, against
//! an index in memory. Only two things are modelled: which container tables
//! `sliced` would load, and compression, which is sampled. An analysis can leave a
//! [`Summary`] of the input, from which other policies are tried without reading it again.

mod compression;
mod input;
mod overhead;
mod report;
mod slices;
mod summary;
#[cfg(test)]
mod tests;
mod together;
mod trial;
mod trials;

use std::{
    io,
    num::NonZero,
    path::{Path, PathBuf},
    thread,
};

use parking_lot::Mutex;

use crate::chunk::{Settings, SettingsError};
pub use report::{Bucket, Extension, Report};
pub use summary::Summary;
use trials::Trials;

/// The most settings in one analysis. Each holds an index of its own in memory.
pub const MAX_SETTINGS: usize = 1000;

/// A repository draws its own. A fixed one makes an analysis repeatable.
const SECRET: [u8; 32] = [0; 32];

/// What to measure, beside what every [`Report`] has.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// What each distinct chunk costs beside its content. The default of 128 is
    /// about an index entry on three replicas and an entry in a container's table.
    pub metadata_bytes: u32,
    /// Stop chunkers that have no maximum where a repository does. Otherwise
    /// `whole-file` has no limit, and the others have only 4 MiB.
    pub capped: bool,
    /// Fill in [`Report::overhead_index`].
    pub overhead: bool,
    /// Fill in [`Report::always_together_chunk_bytes`].
    pub always_together: bool,
    /// A new file to write a [`Summary`] to.
    pub save_summary: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            metadata_bytes: 128,
            capped: false,
            overhead: false,
            always_together: false,
            save_summary: None,
        }
    }
}

/// Something that happened along the way.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// This many more bytes were read.
    Read(u64),
    /// Something inside a folder could not be read, or not to its end.
    Skipped(&'a Path, &'a io::Error),
}

/// Why there is no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One of the settings is invalid.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// There are more than [`MAX_SETTINGS`].
    #[error("{0} settings are too many; analyze up to {MAX_SETTINGS} at a time")]
    TooManySettings(usize),
    /// One of the given paths could not be read.
    #[error("cannot read {}: {source}; give files or folders that you can read", path.display())]
    Read {
        /// The path as given.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A summary could not be written, or read.
    #[error("cannot {action} the summary {}: {source}", path.display())]
    Summary {
        /// `write` or `read`.
        action: &'static str,
        /// The path as given.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A setting needs small chunks that the summary does not have.
    #[error(
        "the summary lacks the cuts of {wanted}; it has those of {present}, and others need the data itself"
    )]
    NotSummarised {
        /// The chunker and its size.
        wanted: String,
        /// The same for each that the summary has.
        present: String,
    },
    /// The paths hold no bytes.
    #[error("there is no data to analyze; give files, or folders with files, that are not empty")]
    Empty,
}

/// Treats each path as one generation of a backup, and reports on each setting in order.
///
/// Folders are walked in name order. Links and special files inside them are left out.
/// This blocks, and uses every core.
pub fn analyze(
    generations: &[PathBuf],
    settings: &[Settings],
    options: &Options,
    mut observe: impl FnMut(Event),
) -> Result<Vec<Report>, Error> {
    let mut groups = group(settings, options)?;
    let create = |path: &PathBuf| summary::Writer::create(path, &groups, options.capped);
    let summary = options.save_summary.as_ref().map(create).transpose()?;
    let lookahead_bytes = groups
        .iter()
        .map(Trials::lookahead_bytes)
        .max()
        .unwrap_or(1);
    let mut sample = overhead::Sample::default();
    let extensions = input::read(generations, lookahead_bytes, &mut observe, &mut |batch| {
        let shares = summary
            .as_ref()
            .map(|summary| (summary, compression::shares(&batch.bytes)));
        in_parallel(&mut groups, |group| {
            let stretch = group.cut(&batch);
            if let Some((summary, shares)) = &shares {
                summary.add(&group.shared, &stretch, shares);
            }
            group.take(&stretch);
        });
        if options.overhead {
            sample.offer(batch);
        }
    })?;
    if extensions.is_empty() {
        return Err(Error::Empty);
    }
    summary.map_or(Ok(()), |summary| summary.finish(&extensions))?;
    Ok(finish(groups, options, &sample, &extensions))
}

/// The same from a summary, which must have the small chunks of every setting.
///
/// Whether chunkers are capped is as it was then, and there is no overhead index.
pub fn analyze_summary(
    summary: Summary,
    settings: &[Settings],
    options: &Options,
    mut observe: impl FnMut(Event),
) -> Result<Vec<Report>, Error> {
    let options = &Options {
        capped: summary.is_capped(),
        ..options.clone()
    };
    let mut groups = group(settings, options)?;
    let extensions = summary.replay(&mut groups, &mut observe)?;
    Ok(finish(
        groups,
        options,
        &overhead::Sample::default(),
        &extensions,
    ))
}

fn group(settings: &[Settings], options: &Options) -> Result<Vec<Trials>, Error> {
    if settings.len() > MAX_SETTINGS {
        return Err(Error::TooManySettings(settings.len()));
    }
    Ok(Trials::group(settings, options)?)
}

fn finish(
    mut groups: Vec<Trials>,
    options: &Options,
    sample: &overhead::Sample,
    extensions: &[String],
) -> Vec<Report> {
    let reports = Mutex::new(Vec::new());
    in_parallel(&mut groups, |group| {
        let more = group.finish(options, sample, extensions);
        reports.lock().extend(more);
    });
    let mut reports = reports.into_inner();
    reports.sort_by_key(|&(place, _)| place);
    let mut reports: Vec<_> = reports.into_iter().map(|(_, report)| report).collect();
    report::recommend(&mut reports);
    reports
}

fn in_parallel<T: Send>(items: &mut [T], work: impl Fn(&mut T) + Sync) {
    let threads = thread::available_parallelism()
        .map_or(1, NonZero::get)
        .min(items.len());
    let queue = Mutex::new(items.iter_mut());
    let next = || queue.lock().next();
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| std::iter::from_fn(next).for_each(&work));
        }
    });
}
