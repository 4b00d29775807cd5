//! Page files whose checksums match, and whose fingerprints are out of place.

use tenprint_fuzz::Target;

#[test]
fn a_page_file_out_of_order_is_refused() {
    let target = Target::named("pages").unwrap();
    let three_blocks = (target.samples)().pop().unwrap();
    assert!((target.check)(&three_blocks));
    let fence = |block: usize| 40 + block * (20 + 128 * 28);
    let entry = |block, number: usize| fence(block) + 20 + number * 28;
    for (what, at) in [
        ("the least fingerprint", 0),
        ("the greatest fingerprint", 20),
        ("the first fence", fence(0)),
        ("a later fence", fence(1)),
        ("a block's first entry", entry(1, 0)),
        ("an entry inside a block", entry(1, 64)),
        ("a block's last entry", entry(1, 127)),
        ("the file's last entry", entry(2, 3)),
    ] {
        let mut input = three_blocks.clone();
        input[at] = 0xf0;
        assert!(!(target.check)(&input), "{what} was moved unnoticed");
    }
}
