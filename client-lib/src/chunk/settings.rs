//! What a repository records about its chunking, under names that never change.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Serialize};

/// Defines an enum that is parsed, printed and stored by name.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident, $what:literal: $($(#[$meta:meta])* $variant:ident = $name:literal,)+) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(into = "&'static str", try_from = "String")]
        #[non_exhaustive]
        pub enum $type {
            $($(#[$meta])* $variant,)+
        }

        impl $type {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The name on the command line and in stored settings.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl FromStr for $type {
            type Err = SettingsError;

            fn from_str(name: &str) -> Result<Self, SettingsError> {
                match name {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(SettingsError::UnknownName {
                        what: $what,
                        name: name.to_owned(),
                        choices: &[$($name),+],
                    }),
                }
            }
        }

        impl TryFrom<String> for $type {
            type Error = SettingsError;

            fn try_from(name: String) -> Result<Self, SettingsError> {
                name.parse()
            }
        }

        impl From<$type> for &'static str {
            fn from(choice: $type) -> Self {
                choice.name()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

named! {
    /// The rule that finds cuts. `docs/reference/chunking.md` describes and compares them.
    Algorithm, "chunker":
    /// No cut but at the end of a file.
    WholeFile = "whole-file",
    /// Chunks of one size.
    Fixed = "fixed",
    /// The basic sliding window over Rabin fingerprints.
    Bsw = "bsw",
    /// The sliding window with a minimum size.
    Scm = "scm",
    /// The sliding window with a maximum size.
    Bfs = "bfs",
    /// The sliding window with a maximum size and a backup divisor.
    Td = "td",
    /// Two thresholds and two divisors.
    Tttd = "tttd",
    /// Asymmetric extremum.
    Ae = "ae",
    /// Local maximum.
    Lmc = "lmc",
    /// Rapid asymmetric maximum.
    Ram = "ram",
    /// Rapid asymmetric maximum, limited to four windows.
    Raml = "raml",
    /// RAM's rule on keyed 32-bit words, with a backup cut.
    #[default]
    RamWord = "ram-word",
    /// FastCDC, from the `fastcdc` crate.
    FastCdc = "fastcdc",
    /// MinCDC, from the `mincdc` crate.
    MinCdc = "mincdc",
}

named! {
    /// How small chunks are joined into the chunks that the index holds.
    Policy, "policy":
    /// Every small chunk stands alone.
    None = "none",
    /// Big chunks, broken apart where a new one borders on a duplicate.
    BreakApart = "break-apart",
    /// Runs of [`k`](Settings::k) small chunks, and single ones at the edges of a change.
    KFixed = "k-fixed",
    /// As `KFixed`, but looks for duplicate runs of every length up to `k`.
    KVar = "k-var",
    /// Content-defined runs of about sixteen, whose known parts are stored as slices.
    #[default]
    Sliced = "sliced",
}

named! {
    /// The keyed hash that makes fingerprints.
    Hash, "hash":
    /// HMAC-SHA-1.
    #[default]
    Sha1 = "sha1",
    /// Keyed BLAKE3, cut to 20 bytes. For clients that distrust each other.
    Blake3 = "blake3",
}

impl Algorithm {
    /// Whether this is a Rabin chunker, and so takes [`Settings::backup_levels`].
    #[doc(hidden)]
    pub fn is_rabin(self) -> bool {
        matches!(
            self,
            Self::Bsw | Self::Scm | Self::Bfs | Self::Td | Self::Tttd
        )
    }
}

/// Everything but the secret that decides a stream's chunks and fingerprints.
///
/// ```
/// use tenprint_client::chunk::Settings;
///
/// let mut settings = Settings::default();
/// (settings.chunker, settings.size) = ("tttd".parse()?, 8192);
/// settings.check()?;
/// # Ok::<(), tenprint_client::chunk::SettingsError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Finds the small chunks.
    pub chunker: Algorithm,
    /// Joins them.
    pub policy: Policy,
    /// The mean length that small chunks aim at, in bytes, within [`SIZES`](Self::SIZES).
    pub size: u32,
    /// Names them.
    pub hash: Hash,
    /// How many times a Rabin chunker halves its divisor in search of a backup
    /// cut, up to 4. With 0 it does as its paper says.
    pub backup_levels: u8,
    /// The small chunks in a full run of `k-fixed` and `k-var`, from 2 to 32. The default is 8.
    #[serde(default = "usual::<K>", skip_serializing_if = "is::<K>")]
    pub k: u16,
    /// Under those two, one small chunk in this many is a resynchronisation point, which
    /// no run crosses: from 2 to 4096, or 0 for none. The default is 64.
    #[serde(default = "usual::<RESYNC>", skip_serializing_if = "is::<RESYNC>")]
    pub resync: u16,
    /// Whether those two look `3k - 1` small chunks ahead for a duplicate, and not `2k`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub long_lookahead: bool,
    /// How many times the size `break-apart` aims at with its big chunks, from 2 to 64. The default is 8.
    #[serde(default = "usual::<FACTOR>", skip_serializing_if = "is::<FACTOR>")]
    pub factor: u16,
}

// Release 0.1.0 refuses settings that it does not know, so these are stored only where they differ.
const K: u16 = 8;
const RESYNC: u16 = 64;
const FACTOR: u16 = 8;

fn usual<const VALUE: u16>() -> u16 {
    VALUE
}

fn is<const VALUE: u16>(value: &u16) -> bool {
    *value == VALUE
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            chunker: Algorithm::default(),
            policy: Policy::default(),
            size: 4096,
            hash: Hash::default(),
            backup_levels: 0,
            k: K,
            resync: RESYNC,
            long_lookahead: false,
            factor: FACTOR,
        }
    }
}

pub(super) const MAX_BACKUP_LEVELS: u8 = 4;

impl Settings {
    /// The values that [`size`](Self::size) may have.
    pub const SIZES: RangeInclusive<u32> = 256..=1 << 20;

    /// Refuses settings that no chunker can follow.
    pub fn check(&self) -> Result<(), SettingsError> {
        if !Self::SIZES.contains(&self.size) {
            Err(SettingsError::Size(self.size.into()))
        } else if self.backup_levels > MAX_BACKUP_LEVELS {
            Err(SettingsError::BackupLevels(self.backup_levels))
        } else if self.backup_levels > 0 && !self.chunker.is_rabin() {
            Err(SettingsError::NoBackupCuts(self.chunker))
        } else {
            self.check_policy()
        }
    }

    fn check_policy(&self) -> Result<(), SettingsError> {
        let bounds = [
            ("k", self.k, (2..=32).contains(&self.k), "2 to 32"),
            (
                "resync",
                self.resync,
                self.resync != 1 && self.resync <= 4096,
                "2 to 4096, or 0 for none",
            ),
            (
                "factor",
                self.factor,
                (2..=64).contains(&self.factor),
                "2 to 64",
            ),
        ];
        if let Some(&(name, value, _, allowed)) = bounds.iter().find(|bound| !bound.2) {
            return Err(SettingsError::OutOfRange {
                name,
                value,
                allowed,
            });
        }
        let (policy, fitting) = (self.policy, self.fitted());
        let unused = |what, by| Err(SettingsError::Unused { policy, what, by });
        if self.factor != fitting.factor {
            unused("factor", "break-apart")
        } else if *self != fitting {
            unused("k, resync or long lookahead", "k-fixed or k-var")
        } else {
            Ok(())
        }
    }

    /// The same, with what its policy does not use at the defaults.
    #[doc(hidden)]
    #[must_use]
    pub fn fitted(mut self) -> Self {
        if !matches!(self.policy, Policy::KFixed | Policy::KVar) {
            (self.k, self.resync, self.long_lookahead) = (K, RESYNC, false);
        }
        if self.policy != Policy::BreakApart {
            self.factor = FACTOR;
        }
        self
    }

    /// Only what decides the small chunks: with no policy, unless it is the one that moves cuts.
    pub(crate) fn cutting(mut self) -> Self {
        if self.policy != Policy::BreakApart {
            self.policy = Policy::None;
        }
        self.fitted()
    }
}

/// Why chunking settings were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingsError {
    /// A chunker, policy or hash that this version does not have.
    #[error("no {what} is named {name:?}; choose one of {}", choices.join(", "))]
    #[non_exhaustive]
    UnknownName {
        /// `chunker`, `policy` or `hash`.
        what: &'static str,
        /// The name that was given.
        name: String,
        /// The names that exist.
        choices: &'static [&'static str],
    },
    /// A size outside [`Settings::SIZES`].
    #[error("a chunk size of {0} bytes is out of range; choose one from 256 bytes to 1 MiB")]
    Size(u64),
    /// Too many backup levels.
    #[error("{0} backup levels are too many; choose up to {MAX_BACKUP_LEVELS}")]
    BackupLevels(u8),
    /// Backup levels for a chunker that has no divisor.
    #[error(
        "the chunker {0} takes no backup levels; leave them out, or choose bsw, scm, bfs, td or tttd"
    )]
    NoBackupCuts(Algorithm),
    /// A setting of a policy that is too small or too large.
    #[error("a {name} of {value} is out of range; choose one from {allowed}")]
    #[non_exhaustive]
    OutOfRange {
        /// `k`, `resync` or `factor`.
        name: &'static str,
        /// What was given.
        value: u16,
        /// What may be, in words.
        allowed: &'static str,
    },
    /// A setting that another policy takes.
    #[error("the policy {policy} takes no {what}; leave that out, or choose {by}")]
    #[non_exhaustive]
    Unused {
        /// The policy that was given.
        policy: Policy,
        /// The setting.
        what: &'static str,
        /// The policies that take it.
        by: &'static str,
    },
}
