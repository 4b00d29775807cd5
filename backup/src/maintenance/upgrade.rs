//! Raising a repository to the newest format.

use tenprint_repository::repository::Repository;

use crate::{error::Result, lease::generation};

/// Shuts earlier releases out, and makes way for write-only keys. It is safe to repeat, and must be if it is cut short.
///
/// It needs no lease. What an earlier release is still running takes the new files for damaged
/// or too new, and so deletes nothing.
pub async fn upgrade(repository: &Repository) -> Result<()> {
    // In the other order, an earlier release would take the record for damaged, and ask for a rebuild.
    generation::reseal(&repository.raise_format().await?).await
}
