//! Samples that have every variant which 0.1.0 sends or stores.

const RELEASE: &str = include_str!("../../node/src/released/0.1.0.txt");

/// The bytes of each value of these types.
pub fn values(types: &[&str]) -> Vec<Vec<u8>> {
    let value = |line: &str| {
        let mut words = line.split(' ');
        words.next().filter(|name| types.contains(name))?;
        hex::decode(words.next()?).ok()
    };
    RELEASE.lines().filter_map(value).collect()
}
