//! Summaries: all that an analysis needs of the input, at about 30 bytes a small chunk.
//!
//! The idea is the bimodal paper's. Its summaries have fine cuts from which coarser ones
//! are derived, which works for one family of chunkers. These have the very cuts of each
//! chunker and size that was analyzed, so what they say of deduplication is exact.
//!
//! ```text
//! magic, version
//! length u32, record, checksum      a header, stretches of small chunks, and an end
//! ```

use std::{
    fs,
    io::{self, BufReader, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenprint_protocol::Fingerprint;

use super::{
    Error, Event,
    compression::Content,
    input::{File, MAX_EXTENSIONS},
    trial::Piece,
    trials::{Stretch, Trials},
};
use crate::{
    chunk::{Algorithm, End, Hash, MAX_CHUNK_BYTES, Policy, Settings},
    policy::Small,
};

const MAGIC: &[u8] = b"tenprint summary\n";
const VERSION: u8 = 1;

/// Far above what the small chunks of one batch take.
const RECORD_BYTES: u32 = 64 << 20;
const CHECKSUM_BYTES: usize = 16;

const ENDS: [End; 3] = [End::Small, End::Big, End::Stream];

#[derive(Serialize, Deserialize)]
struct Header {
    capped: bool,
    /// The chunker, hash, size and backup levels, and the factor under `break-apart`.
    cuttings: Vec<(Algorithm, Hash, u32, u8, Option<u16>)>,
}

#[derive(Serialize, Deserialize)]
enum Record {
    Stretch {
        /// Its place in the header.
        cutting: usize,
        generation: usize,
        cutting_nanoseconds: u64,
        files: Vec<(File, Vec<Summed>)>,
    },
    End {
        extensions: Vec<String>,
    },
}

/// A small chunk.
#[derive(Serialize, Deserialize)]
struct Summed {
    fingerprint: [u8; 20],
    length: u32,
    /// A place in [`ENDS`].
    end: u8,
    /// As in [`Content::Share`].
    share: u8,
}

/// Deletes its file unless it is finished.
pub(super) struct Writer {
    path: PathBuf,
    cuttings: Vec<Settings>,
    /// Or the first failure, which [`finish`](Self::finish) reports.
    file: Mutex<io::Result<fs::File>>,
    is_finished: bool,
}

impl Writer {
    /// Refuses a file that exists, since a slip could name one of the inputs.
    pub(super) fn create(path: &Path, groups: &[Trials], capped: bool) -> Result<Self, Error> {
        let mut file = fs::File::create_new(path).map_err(failure("write", path))?;
        let begun = file.write_all(&[MAGIC, &[VERSION]].concat());
        let writer = Self {
            path: path.into(),
            cuttings: groups.iter().map(|group| group.shared).collect(),
            file: Mutex::new(begun.map(|()| file)),
            is_finished: false,
        };
        let describe = |it: &Settings| {
            let factor = (it.policy == Policy::BreakApart).then_some(it.factor);
            (it.chunker, it.hash, it.size, it.backup_levels, factor)
        };
        let cuttings = writer.cuttings.iter().map(describe).collect();
        writer.write(&Header { capped, cuttings });
        Ok(writer)
    }

    /// `share_at` takes an offset in the stretch's batch.
    pub(super) fn add(
        &self,
        cutting: &Settings,
        stretch: &Stretch,
        share_at: impl Fn(usize) -> u8,
    ) {
        let (mut files, mut offset) = (Vec::<(File, Vec<_>)>::new(), stretch.offset);
        for (small, piece) in stretch.smalls.iter().zip(&stretch.pieces) {
            let summed = Summed {
                fingerprint: small.fingerprint.0,
                length: small.length,
                end: ENDS.iter().take_while(|&&end| end != small.end).count() as u8,
                share: share_at(offset),
            };
            offset += small.length as usize;
            match files.last_mut() {
                Some((file, smalls)) if *file == piece.file => smalls.push(summed),
                _ => files.push((piece.file, vec![summed])),
            }
        }
        self.write(&Record::Stretch {
            cutting: self.cuttings.iter().take_while(|it| *it != cutting).count(),
            generation: stretch.generation,
            cutting_nanoseconds: stretch.cutting_time.as_nanos() as u64,
            files,
        });
    }

    pub(super) fn finish(mut self, extensions: &[String]) -> Result<(), Error> {
        let extensions = extensions.to_vec();
        self.write(&Record::End { extensions });
        let file = std::mem::replace(self.file.get_mut(), Err(ErrorKind::Other.into()));
        (file.and_then(|file| file.sync_all())).map_err(failure("write", &self.path))?;
        self.is_finished = true;
        Ok(())
    }

    fn write(&self, record: &impl Serialize) {
        let body = bincode::serialize(record).expect("plain records always serialise");
        let length = (body.len() as u32).to_le_bytes();
        let bytes = [&length[..], &body, &checksum(&body)].concat();
        let mut file = self.file.lock();
        if let Ok(Err(cause)) = file.as_mut().map(|file| file.write_all(&bytes)) {
            *file = Err(cause);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.is_finished {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// A summary whose header has been read.
pub struct Summary {
    path: PathBuf,
    input: BufReader<fs::File>,
    capped: bool,
    cuttings: Vec<Settings>,
}

impl Summary {
    /// Opens what an earlier analysis saved.
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::try_open(path).map_err(failure("read", path))
    }

    fn try_open(path: &Path) -> io::Result<Self> {
        let (mut input, mut start) = (BufReader::new(fs::File::open(path)?), Vec::new());
        (input.by_ref().take(MAGIC.len() as u64 + 1)).read_to_end(&mut start)?;
        match start.strip_prefix(MAGIC) {
            Some([VERSION]) => {}
            Some([version]) if *version > VERSION => {
                return Err(io::Error::other(format!(
                    "it has version {version}; upgrade tenprint"
                )));
            }
            _ => {
                return Err(io::Error::other(
                    "it is not one; `tenprint analyze --save-summary` makes them",
                ));
            }
        }
        let Header { capped, cuttings } = read_record(&mut input)?;
        let settings =
            |(chunker, hash, size, backup_levels, factor): (_, _, _, _, Option<_>)| Settings {
                chunker,
                hash,
                size,
                backup_levels,
                policy: factor.map_or(Policy::None, |_| Policy::BreakApart),
                factor: factor.unwrap_or(Settings::default().factor),
                ..Settings::default()
            };
        let cuttings = Vec::from_iter(cuttings.into_iter().map(settings));
        require(!cuttings.is_empty() && cuttings.iter().all(|it| it.check().is_ok()))?;
        Ok(Self {
            path: path.into(),
            input,
            capped,
            cuttings,
        })
    }

    /// The settings whose small chunks it has. Those with no policy serve all policies but `break-apart`.
    pub fn cuttings(&self) -> &[Settings] {
        &self.cuttings
    }

    pub(super) fn is_capped(&self) -> bool {
        self.capped
    }

    /// Gives each group its small chunks, and returns the extensions.
    pub(super) fn replay(
        mut self,
        groups: &mut [Trials],
        observe: &mut dyn FnMut(Event),
    ) -> Result<Vec<String>, Error> {
        if let Some(group) = groups.iter().find(|it| !self.cuttings.contains(&it.shared)) {
            return Err(Error::NotSummarised {
                wanted: describe(&group.shared),
                present: Vec::from_iter(self.cuttings.iter().map(describe)).join(", "),
            });
        }
        self.try_replay(groups, observe)
            .map_err(failure("read", &self.path))
    }

    fn try_replay(
        &mut self,
        groups: &mut [Trials],
        observe: &mut dyn FnMut(Event),
    ) -> io::Result<Vec<String>> {
        let mut streams = vec![Stream::default(); groups.len()];
        loop {
            match read_record(&mut self.input)? {
                Record::Stretch {
                    cutting,
                    generation,
                    cutting_nanoseconds,
                    files,
                } => {
                    let cutting = self.cuttings.get(cutting).ok_or_else(damaged)?;
                    let Some(place) = groups.iter().position(|it| it.shared == *cutting) else {
                        continue;
                    };
                    let (smalls, pieces) = streams[place].unpack(cutting, files)?;
                    if place == 0 {
                        observe(Event::Read(
                            smalls.iter().map(|it| u64::from(it.length)).sum(),
                        ));
                    }
                    groups[place].take(&Stretch {
                        generation,
                        cutting_time: Duration::from_nanos(cutting_nanoseconds),
                        offset: 0,
                        smalls,
                        pieces,
                    });
                }
                Record::End { extensions } => {
                    require(streams.iter().all(|stream| stream.has_ended))?;
                    return Ok(extensions);
                }
            }
        }
    }
}

/// Holds one cutting's small chunks to what a splitter could have made.
#[derive(Clone, Default)]
struct Stream {
    has_ended: bool,
    /// The length so far of the chunk of the splitter's first pass.
    outer_bytes: usize,
}

impl Stream {
    fn unpack(
        &mut self,
        cutting: &Settings,
        files: Vec<(File, Vec<Summed>)>,
    ) -> io::Result<(Vec<Small>, Vec<Piece>)> {
        let (mut smalls, mut pieces) = (Vec::new(), Vec::new());
        for (file, summed) in files {
            require(file.extension <= MAX_EXTENSIONS)?;
            for Summed {
                fingerprint,
                length,
                end,
                share,
            } in summed
            {
                let end = *ENDS.get(usize::from(end)).ok_or_else(damaged)?;
                self.outer_bytes += length as usize;
                require(length > 0 && self.outer_bytes <= MAX_CHUNK_BYTES)?;
                if end != End::Small || cutting.policy != Policy::BreakApart {
                    self.outer_bytes = 0;
                }
                self.has_ended = end == End::Stream;
                smalls.push(Small {
                    fingerprint: Fingerprint(fingerprint),
                    length,
                    end,
                });
                pieces.push(Piece {
                    content: Content::Share(share),
                    file,
                });
            }
        }
        Ok((smalls, pieces))
    }
}

fn describe(cutting: &Settings) -> String {
    let mut text = format!("{} at {} bytes", cutting.chunker, cutting.size);
    if cutting.backup_levels > 0 {
        text += &format!(" with {} backup levels", cutting.backup_levels);
    }
    if cutting.policy == Policy::BreakApart {
        text += &format!(" for break-apart with a factor of {}", cutting.factor);
    }
    text
}

fn read_record<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<T> {
    let mut fill = |bytes: &mut [u8]| {
        input.read_exact(bytes).map_err(|cause| match cause.kind() {
            ErrorKind::UnexpectedEof => io::Error::other("it is cut short; make it again"),
            _ => cause,
        })
    };
    let (mut length, mut stored) = ([0; 4], [0; CHECKSUM_BYTES]);
    fill(&mut length)?;
    let length = u32::from_le_bytes(length);
    require(length <= RECORD_BYTES)?;
    let mut body = vec![0; length as usize];
    fill(&mut body)?;
    fill(&mut stored)?;
    require(stored == checksum(&body))?;
    bincode::deserialize(&body).map_err(|_| damaged())
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    blake3::hash(body).as_bytes().as_chunks().0[0]
}

fn require(holds: bool) -> io::Result<()> {
    holds.then_some(()).ok_or_else(damaged)
}

fn damaged() -> io::Error {
    io::Error::other("it is damaged; make it again")
}

fn failure(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let path = path.to_owned();
    move |source| Error::Summary {
        action,
        path,
        source,
    }
}
