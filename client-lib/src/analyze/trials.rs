//! Cuts and hashes the input once for all the policies that share their small chunks.

use std::time::{Duration, Instant};

use super::{
    Options, Report, SECRET,
    compression::Content,
    input::Batch,
    overhead::Sample,
    together::Together,
    trial::{Piece, Trial},
};
use crate::{
    chunk::{MAX_CHUNK_BYTES, Settings, SettingsError, Splitter},
    hash::Fingerprinter,
    policy::Small,
};

/// The small chunks of one batch of the input.
pub(super) struct Stretch {
    pub(super) generation: usize,
    pub(super) cutting_time: Duration,
    /// Where the first begins in its batch.
    pub(super) offset: usize,
    pub(super) smalls: Vec<Small>,
    pub(super) pieces: Vec<Piece>,
}

pub(super) struct Trials {
    /// What decides the small chunks.
    pub(super) shared: Settings,
    splitter: Splitter,
    fingerprinter: Fingerprinter,
    /// How many bytes the last batch left uncut.
    tail_bytes: usize,
    cutting_time: Duration,
    together: Option<Together>,
    /// Each with its place among the settings.
    trials: Vec<(usize, Trial)>,
}

impl Trials {
    pub(super) fn group(all: &[Settings], options: &Options) -> Result<Vec<Self>, SettingsError> {
        let mut groups = Vec::<Self>::new();
        for (place, settings) in all.iter().enumerate() {
            settings.check()?;
            let shared = settings.cutting();
            let known = groups.iter().position(|group| group.shared == shared);
            let index = known.unwrap_or(groups.len());
            if known.is_none() {
                groups.push(Self::new(shared, options)?);
            }
            groups[index]
                .trials
                .push((place, Trial::new(*settings, options)));
        }
        Ok(groups)
    }

    fn new(shared: Settings, options: &Options) -> Result<Self, SettingsError> {
        let splitter = if options.capped {
            Splitter::new(&shared, &SECRET)?
        } else {
            Splitter::with_cap(&shared, &SECRET, |_| MAX_CHUNK_BYTES)?
        };
        Ok(Self {
            shared,
            splitter,
            fingerprinter: Fingerprinter::new(shared.hash, &SECRET),
            tail_bytes: 0,
            cutting_time: Duration::ZERO,
            together: options.always_together.then(Together::default),
            trials: Vec::new(),
        })
    }

    pub(super) fn lookahead_bytes(&self) -> usize {
        self.splitter.lookahead_bytes()
    }

    pub(super) fn cut(&mut self, batch: &Batch) -> Stretch {
        let first = batch.repeated - self.tail_bytes;
        let (mut cuts, mut files, mut position) = (Vec::new(), Vec::new(), first);
        let started = Instant::now();
        for part in &batch.parts {
            position +=
                self.splitter
                    .split(&batch.bytes[position..part.range.end], part.last, &mut cuts);
            files.resize(cuts.len(), part.file);
        }
        let cutting_time = started.elapsed();
        self.tail_bytes = batch.bytes.len() - position;

        let mut rest = batch.bytes.slice(first..);
        let bytes = Vec::from_iter(cuts.iter().map(|cut| rest.split_to(cut.length as usize)));
        let contents: Vec<&[u8]> = bytes.iter().map(|bytes| &bytes[..]).collect();
        let hashed = cuts
            .into_iter()
            .zip(self.fingerprinter.hash_many(&contents));
        let smalls: Vec<_> = hashed
            .map(|(cut, fingerprint)| Small::new(cut, fingerprint))
            .collect();
        let pieces = bytes.into_iter().map(Content::Bytes).zip(files);
        Stretch {
            generation: batch.generation,
            cutting_time,
            offset: first,
            smalls,
            pieces: pieces
                .map(|(content, file)| Piece { content, file })
                .collect(),
        }
    }

    pub(super) fn take(&mut self, stretch: &Stretch) {
        self.cutting_time = self.cutting_time.saturating_add(stretch.cutting_time);
        if let Some(together) = &mut self.together {
            stretch.smalls.iter().for_each(|small| together.add(small));
        }
        for (_, trial) in &mut self.trials {
            trial.take(stretch.generation, &stretch.smalls, &stretch.pieces);
        }
    }

    pub(super) fn finish(
        &mut self,
        options: &Options,
        sample: &Sample,
        extensions: &[String],
    ) -> Vec<(usize, Report)> {
        let overhead_index = sample.overhead_index(&self.shared);
        let always_together_chunk_bytes = self.together.as_ref().map(Together::mean_chunk_bytes);
        let reports = self.trials.drain(..).map(|(place, trial)| {
            let report = trial.finish(options, self.cutting_time, extensions);
            (
                place,
                Report {
                    overhead_index,
                    always_together_chunk_bytes,
                    ..report
                },
            )
        });
        reports.collect()
    }
}
