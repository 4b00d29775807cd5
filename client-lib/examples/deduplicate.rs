//! The heart of a backup tool: stores the chunks of stdin that nobody has stored
//! yet, and prints the recipe that would restore it.
//!
//! ```text
//! cargo run --example deduplicate -- 127.0.0.1:7400 packs/ < disk.img > disk.recipe
//! ```

use std::{
    collections::HashMap,
    error::Error,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use futures::{StreamExt, stream};
use tenprint_client::{
    Cluster, Dialer, Entry, Fingerprint,
    chunk::{Policy, Settings, Splitter},
    hash::Fingerprinter,
};
use tokio::sync::mpsc;

const WINDOW_BYTES: u64 = 16 << 20;
const WINDOWS_IN_FLIGHT: usize = 4;

/// Clients deduplicate against each other only under the same secret. A real tool
/// draws one at random and keeps it with its repository.
const SECRET: [u8; 32] = [0; 32];

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// A stretch of the input, cut and hashed.
struct Window {
    chunks: Vec<Vec<u8>>,
    fingerprints: Vec<Fingerprint>,
}

impl AsRef<[Fingerprint]> for Window {
    fn as_ref(&self) -> &[Fingerprint] {
        &self.fingerprints
    }
}

#[tokio::main]
pub async fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let (Some(address), Some(packs)) = (arguments.next(), arguments.next().map(PathBuf::from))
    else {
        return Err("usage: deduplicate HOST:PORT PACK_FOLDER < INPUT".into());
    };
    fs::create_dir_all(&packs)?;
    let space = Cluster::new(vec![address], Dialer::loopback())
        .space("example")
        .await?;

    let (sender, mut receiver) = mpsc::channel(1);
    let reader = tokio::task::spawn_blocking(move || read_windows(io::stdin(), &sender));
    let windows = stream::poll_fn(|task| receiver.poll_recv(task));
    let mut answered = std::pin::pin!(space.query_windows(windows, WINDOWS_IN_FLIGHT));

    while let Some(result) = answered.next().await {
        let (window, answers) = result?;
        let chunks = window
            .fingerprints
            .iter()
            .copied()
            .zip(&window.chunks)
            .zip(&answers);
        let missing = chunks.filter(|(_, answer)| answer.is_none());
        let new: HashMap<_, _> = missing.map(|(chunk, _)| chunk).collect();
        // Store first and insert afterwards, so that the index never names a chunk that is not there.
        let pack: u64 = rand::random();
        tokio::task::block_in_place(|| write_pack(&packs, pack, &new))?;
        let entries: Vec<_> = new
            .keys()
            .map(|&fingerprint| Entry::new(fingerprint, pack))
            .collect();
        // Another client, or an earlier window, may have got there first. Then its pack counts.
        let winners = space
            .insert(&entries)
            .await?
            .into_iter()
            .map(|winner| winner.unwrap_or(pack));
        let winners: HashMap<_, _> = new.keys().zip(winners).collect();

        let mut recipe = io::BufWriter::new(io::stdout());
        for (fingerprint, answer) in window.fingerprints.iter().zip(answers) {
            let pack = answer.unwrap_or_else(|| winners[fingerprint]);
            writeln!(recipe, "{fingerprint} {pack:016x}")?;
        }
        recipe.flush()?;
    }
    reader.await?
}

fn read_windows(mut input: impl Read, windows: &mpsc::Sender<Window>) -> Result<()> {
    let mut settings = Settings::default();
    settings.policy = Policy::None;
    let splitter = Splitter::new(&settings, &SECRET)?;
    let fingerprinter = Fingerprinter::new(settings.hash, &SECRET);
    let mut buffer = Vec::new();
    loop {
        let is_last = input.by_ref().take(WINDOW_BYTES).read_to_end(&mut buffer)? == 0;
        let mut cuts = Vec::new();
        splitter.split(&buffer, is_last, &mut cuts);
        let mut rest = buffer.into_iter();
        let chunks: Vec<_> = cuts
            .iter()
            .map(|cut| Vec::from_iter(rest.by_ref().take(cut.length as usize)))
            .collect();
        // What follows the last cut begins the next window.
        buffer = rest.collect();
        let fingerprints =
            fingerprinter.hash_many(&Vec::from_iter(chunks.iter().map(Vec::as_slice)));
        if windows
            .blocking_send(Window {
                chunks,
                fingerprints,
            })
            .is_err()
            || is_last
        {
            return Ok(());
        }
    }
}

/// A pack is a run of fingerprint, length and bytes.
fn write_pack(folder: &Path, pack: u64, chunks: &HashMap<Fingerprint, &Vec<u8>>) -> io::Result<()> {
    if chunks.is_empty() {
        return Ok(());
    }
    let mut file = io::BufWriter::new(File::create_new(folder.join(format!("{pack:016x}")))?);
    for (fingerprint, chunk) in chunks {
        file.write_all(&fingerprint.0)?;
        file.write_all(&(chunk.len() as u32).to_le_bytes())?;
        file.write_all(chunk)?;
    }
    file.into_inner()?.sync_all()?;
    File::open(folder)?.sync_all()
}
