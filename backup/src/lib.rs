//! Tenprint's repository format, backup, restore, prune and check.
