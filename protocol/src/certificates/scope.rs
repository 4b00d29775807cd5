//! Where a client's certificate is good.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

use crate::{
    limits,
    refusal::{Refusal, check_name},
    route::{REPOSITORY_SPACE_PREFIX, repository_of},
    text::printable,
};

/// The repositories and the spaces that a certificate may use. It is refused everywhere else.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    /// By id, which covers the spaces of all a repository's generations.
    pub repositories: BTreeSet<String>,
    /// By name. None of them is a repository's.
    pub spaces: BTreeSet<String>,
}

impl Scope {
    /// Whether the space with this name is inside.
    pub fn covers(&self, space: &str) -> bool {
        match repository_of(space) {
            Some(id) => self.repositories.contains(id),
            None => self.spaces.contains(space),
        }
    }

    /// Refuses a scope that is empty, too large, or names a space that cannot be inside one.
    pub fn check(&self) -> Result<(), Refusal> {
        let (count, most) = (
            self.repositories.len() + self.spaces.len(),
            limits::SCOPE_ITEMS,
        );
        if !(1..=most).contains(&count) {
            return Err(Refusal::Invalid(format!(
                "a scope has from 1 to {most} repositories and spaces, not {count}"
            )));
        }
        for space in &self.spaces {
            check_name("space", space)?;
            if repository_of(space).is_some() {
                return Err(Refusal::Invalid(format!(
                    "spaces named {REPOSITORY_SPACE_PREFIX}... are repositories' indexes; give --repository the id"
                )));
            }
        }
        Ok(())
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let repositories = (self.repositories.iter()).map(|id| format!("repository {id}"));
        let spaces = self.spaces.iter().map(|name| format!("space {name:?}"));
        f.pad(&printable(
            &Vec::from_iter(repositories.chain(spaces)).join(", "),
        ))
    }
}
