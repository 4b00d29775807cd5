//! What one run is made of. Each seed draws its own.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::{Rng, RngExt};
use serde::Serialize;
use tenprint_protocol::admin::Setting;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Feature {
    /// Pages of 1 KiB and ranges of 8 KiB, which split all the time
    Tiny,
    /// Pages of 64 KiB and ranges of 4 MiB, and batches up to the limit
    Medium,
    /// The default pages and ranges, and batches up to the limit
    FullSize,
    /// Five replicas, and two machines whose data is damaged
    FiveReplicas,
    /// Some nodes start with --old-binary
    TwoVersions,
    /// Mutual TLS
    Tls,
    /// An encrypted repository
    Encryption,
    /// Hosts that back up with write-only keys, and under TLS with scoped certificates
    WriteOnly,
    /// The repository is in a bucket on loopback
    Bucket,
    /// A host with a large file that ages, whose backups cap and roll
    LargeFile,
    /// A second repository, which is copied to, damaged and repaired
    Copy,
}

const SIZES: [Feature; 3] = [Feature::Tiny, Feature::Medium, Feature::FullSize];

/// How often each of the others is drawn.
const CHANCES: [(Feature, f64); 8] = [
    (Feature::FiveReplicas, 0.2),
    (Feature::TwoVersions, 0.25),
    (Feature::Tls, 0.5),
    (Feature::Encryption, 0.4),
    (Feature::WriteOnly, 0.7),
    (Feature::Bucket, 0.5),
    (Feature::LargeFile, 0.3),
    (Feature::Copy, 0.4),
];

/// Has exactly one size, and only features that go together.
#[derive(Debug, Clone, Serialize)]
pub struct Setup(BTreeSet<Feature>);

impl Setup {
    /// Exactly these features. The size is tiny unless one of them gives it.
    pub fn of(features: impl IntoIterator<Item = Feature>) -> Result<Self> {
        let mut setup = Self(features.into_iter().collect());
        let sizes = SIZES.iter().filter(|&&size| setup.has(size)).count();
        ensure!(sizes <= 1, "give one of tiny, medium and full-size");
        setup.0.extend((sizes == 0).then_some(Feature::Tiny));
        ensure!(
            !setup.has(Feature::WriteOnly) || setup.suits_write_only(),
            "write-only needs encryption, and a cluster of one version"
        );
        Ok(setup)
    }

    /// A seed draws the same with and without an old binary, but for what that allows.
    pub fn draw(random: &mut impl Rng, has_old_binary: bool) -> Self {
        let size = SIZES[[0, 0, 1, 2][random.random_range(0..4)]];
        let drawn = CHANCES.into_iter().filter(|it| random.random_bool(it.1));
        let mut setup = Self(drawn.map(|(feature, _)| feature).chain([size]).collect());
        if !has_old_binary {
            setup.0.remove(&Feature::TwoVersions);
        }
        if !setup.suits_write_only() {
            setup.0.remove(&Feature::WriteOnly);
        }
        setup
    }

    fn suits_write_only(&self) -> bool {
        self.has(Feature::Encryption) && !self.has(Feature::TwoVersions)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    pub fn features(&self) -> impl Iterator<Item = Feature> {
        self.0.iter().copied()
    }

    pub fn replicas(&self) -> usize {
        if self.has(Feature::FiveReplicas) {
            5
        } else {
            3
        }
    }

    /// How many machines may lose their data at a time, with no range losing its majority.
    pub fn fragile_machines(&self) -> usize {
        self.replicas() / 2
    }

    /// Leaves replicas somewhere to move.
    pub fn founders(&self) -> usize {
        (self.replicas() + 1).max(5)
    }

    pub fn settings(&self) -> Vec<Setting> {
        let mut settings = vec![Setting::Replicas(self.replicas() as u32)];
        let sizes = [
            (Feature::Tiny, 1 << 10, 8 << 10),
            (Feature::Medium, 64 << 10, 4 << 20),
        ];
        for (_, page_bytes, split_bytes) in sizes.into_iter().filter(|it| self.has(it.0)) {
            settings.extend([
                Setting::Ranges(2),
                Setting::PageBytes(page_bytes),
                Setting::SplitBytes(split_bytes),
            ]);
        }
        settings
    }

    /// For `--memory`.
    pub fn node_memory(&self) -> &'static str {
        if self.has(Feature::FullSize) {
            "256M"
        } else {
            "16M"
        }
    }
}
