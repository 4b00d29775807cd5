//! Runs the target that `TENPRINT_FUZZ_TARGET` names.
//!
//! With the feature `libfuzzer`, the arguments are libFuzzer's. Without it they
//! are files, each an input to run again. If `TENPRINT_FUZZ_CORPUS` names a folder,
//! libFuzzer starts by putting the target's samples there.

#![cfg_attr(feature = "libfuzzer", no_main)]

use std::{env, fs, path::Path, process, sync::LazyLock};

use tenprint_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("TENPRINT_FUZZ_TARGET").unwrap_or_default();
    Target::named(&name).unwrap_or_else(|| {
        let names = Vec::from_iter(TARGETS.iter().map(|target| target.name)).join(" ");
        eprintln!("error: TENPRINT_FUZZ_TARGET must be one of: {names}");
        process::exit(2)
    })
});

libfuzzer_sys::fuzz_target!(init: write_samples(), |input: &[u8]| {
    (TARGET.check)(input);
});

fn write_samples() {
    let samples = (TARGET.samples)();
    if let Some(corpus) = env::var_os("TENPRINT_FUZZ_CORPUS") {
        for (number, sample) in samples.iter().enumerate() {
            let path = Path::new(&corpus).join(format!("sample-{number}"));
            fs::write(path, sample).expect("the corpus can be written");
        }
    }
}

#[cfg(not(feature = "libfuzzer"))]
fn main() -> std::io::Result<()> {
    let check = TARGET.check;
    for path in env::args_os().skip(1) {
        let is_accepted = check(&fs::read(&path)?);
        let verdict = if is_accepted { "accepted" } else { "refused" };
        println!("{}: {verdict}", path.display());
    }
    Ok(())
}
