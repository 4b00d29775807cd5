//! The heart of a backup tool: stores the chunks of stdin that nobody has stored
//! yet, and prints the recipe that would restore it.
//!
//! ```text
//! cargo run --example deduplicate -- 127.0.0.1:7400 packs/ < disk.img > disk.recipe
//! ```

use std::{
    error::Error,
    fs::{self, File},
    io::{self, BufWriter, Write},
};

use futures::TryStreamExt;
use tenprint_client::{
    Cluster, Deduplicator, Dialer, Entry, Verdict,
    chunk::{Policy, Settings},
};

/// Clients deduplicate against each other only under the same secret. A real tool
/// draws one at random and keeps it with its repository.
const SECRET: [u8; 32] = [0; 32];

#[tokio::main]
pub async fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let (Some(address), Some(packs)) = (arguments.next(), arguments.next()) else {
        return Err("usage: deduplicate HOST:PORT PACK_FOLDER < INPUT".into());
    };
    let cluster = Cluster::new(vec![address], Dialer::loopback());
    let space = cluster.space("example").await?;
    let mut settings = Settings::default();
    settings.policy = Policy::KFixed;
    let mut chunks = Deduplicator::new(space.clone(), &settings, &SECRET)?.chunks(io::stdin());

    // A pack is a run of fingerprint, length and bytes.
    let id: u64 = rand::random();
    fs::create_dir_all(&packs)?;
    let mut pack = BufWriter::new(File::create_new(format!("{packs}/{id:016x}"))?);
    let (mut entries, mut recipe) = (Vec::new(), BufWriter::new(io::stdout()));
    while let Some(chunk) = chunks.try_next().await? {
        if chunk.verdict == Verdict::New {
            pack.write_all(&chunk.fingerprint.0)?;
            pack.write_all(&(chunk.bytes().len() as u32).to_le_bytes())?;
            pack.write_all(chunk.bytes())?;
            entries.push(Entry::new(chunk.fingerprint, id));
        }
        let home = match chunk.verdict {
            Verdict::Known(other) => other,
            Verdict::New | Verdict::Repeated => id,
        };
        writeln!(recipe, "{} {home:016x}", chunk.fingerprint)?;
    }
    // Store first and insert afterwards, so that the index never names a chunk that is not there.
    pack.into_inner()?.sync_all()?;
    File::open(packs)?.sync_all()?;
    space.insert(&entries).await?;
    Ok(recipe.flush()?)
}
