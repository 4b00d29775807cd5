//! Tenprint's repository format, backup, restore, prune and check.

pub mod text;
