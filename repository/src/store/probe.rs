//! Trying out, before a repository is made, what the contract relies on.

use bytes::Bytes;
use object_store::path::Path;

use super::{Created, Store, named};
use crate::error::{Error, Result};

/// One of the folders that every client may write to. No reader knows the probe's name there.
const FOLDER: &str = "stamps";

impl Store {
    /// Fails unless the store refuses a second create, and shows a new file at once.
    pub(crate) async fn probe(&self) -> Result<()> {
        let name = format!("probe{:016x}", rand::random::<u64>());
        let path = Path::from_iter([FOLDER, &name]);
        let flaw = self.flaw(&path, &name).await?;
        // Whoever makes a repository may lack the right to delete.
        self.delete(&path).await.ok();
        flaw.map_or(Ok(()), |flaw| {
            Err(Error::Invalid(format!(
                "the store at {} cannot hold a repository, because {flaw}; upgrade the server, or choose another store",
                self.location
            )))
        })
    }

    async fn flaw(&self, path: &Path, name: &str) -> Result<Option<&'static str>> {
        let content = |text: &'static str| Bytes::from(text).into();
        let first = self.create(path, content("the first writer")).await?;
        let second = self.create(path, content("a second writer")).await?;
        if (first, second) != (Created::Ours, Created::Anothers) {
            return Ok(Some(
                "it lets a new file replace one that exists (as a bucket does that ignores `If-None-Match: *`)",
            ));
        }
        let listed = self.list(FOLDER, named::<String>).await?;
        let is_listed = listed.iter().any(|(found, _)| found == name);
        Ok((!is_listed).then_some("it does not list a file as soon as that is written"))
    }
}
