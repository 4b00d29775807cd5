//! Which containers a check reads in full.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
};

use rand::seq::SliceRandom;
use tenprint_repository::container_id::ContainerId;

/// A part of a repository's containers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Subset {
    /// A container stays in its part for life, so checking each part in turn reads everything.
    Part {
        /// From 1.
        number: u64,
        /// How many parts there are.
        of: u64,
    },
    /// Containers drawn at random, until they hold this share of the bytes, from 0 to 1.
    Share(f64),
    /// Those that no check has read and found sound.
    New,
}

impl Subset {
    /// Every container.
    pub const ALL: Self = Self::Part { number: 1, of: 1 };

    pub(super) fn choose(
        self,
        sizes: &BTreeMap<ContainerId, u64>,
        checked: &BTreeSet<ContainerId>,
    ) -> BTreeSet<ContainerId> {
        let mut ids = Vec::from_iter(sizes.keys().copied());
        match self {
            Self::Part { number, of } => {
                // Hashed, since ids are granted in blocks and small backups use only the first of each.
                let part = |id: &ContainerId| {
                    let hash = blake3::hash(&id.0.to_le_bytes());
                    u64::from_le_bytes(std::array::from_fn(|byte| hash.as_bytes()[byte])) % of
                };
                ids.retain(|id| part(id) + 1 == number);
            }
            Self::New => ids.retain(|id| !checked.contains(id)),
            Self::Share(share) => {
                let mut wanted = share * sizes.values().sum::<u64>() as f64;
                ids.shuffle(&mut rand::rng());
                ids.retain(|id| {
                    let is_wanted = wanted > 0.0;
                    wanted -= sizes[id] as f64;
                    is_wanted
                });
            }
        }
        BTreeSet::from_iter(ids)
    }
}

impl FromStr for Subset {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let part = || {
            let (number, of) = text.split_once('/')?;
            let (number, of) = (number.parse().ok()?, of.parse().ok()?);
            (1..=of)
                .contains(&number)
                .then_some(Self::Part { number, of })
        };
        let share = || {
            let percent: f64 = text.strip_suffix('%')?.parse().ok()?;
            (percent > 0.0 && percent <= 100.0).then_some(Self::Share(percent / 100.0))
        };
        let new = text.eq_ignore_ascii_case("new").then_some(Self::New);
        (new.or_else(part).or_else(share))
            .ok_or("give a part from 1/M to M/M such as 2/7, a percentage such as 10%, or `new`")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_are_even_and_cover_every_container_once() {
        let sizes =
            BTreeMap::from_iter((0..1000).map(|block| (ContainerId::new(1, 64 * block), 5)));
        let choose = |text: &str| {
            text.parse::<Subset>()
                .unwrap()
                .choose(&sizes, &BTreeSet::new())
        };
        let parts = ["1/4", "2/4", "3/4", "4/4"].map(choose);
        assert!(parts.iter().all(|part| (200..300).contains(&part.len())));
        let mut all = Vec::from_iter(parts.iter().flatten());
        all.sort();
        assert!(all.into_iter().eq(sizes.keys()));
        assert_eq!(
            ["0.01%", "25%", "100%"].map(|it| choose(it).len()),
            [1, 250, 1000]
        );
        for bad in ["", "0/4", "5/4", "1/0", "0%", "101%", "NaN%", "10", "1/4%"] {
            assert!(bad.parse::<Subset>().is_err(), "{bad}");
        }
    }
}
