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
    /// Runs of eight small chunks, and single ones at the edges of a change.
    KFixed = "k-fixed",
    /// As `KFixed`, but looks for duplicate runs of every length up to eight.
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            chunker: Algorithm::default(),
            policy: Policy::default(),
            size: 4096,
            hash: Hash::default(),
            backup_levels: 0,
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
            Ok(())
        }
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
}
