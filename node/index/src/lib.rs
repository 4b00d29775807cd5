//! The sorted, paged index that holds one range's entries.
