//! The `tenprint` program. All of it is in `lib.rs`.

fn main() {
    tenprint::main();
}
