//! The command line of `tenprint-model`.

use std::{process::ExitCode, time::Instant};

use clap::{CommandFactory, Parser, error::ErrorKind};
use tenprint_model::{
    guard::Guard,
    scene::{MOST_JOBS, Scene},
    search::search,
};

/// Tries every order of the requests of backups, forget, prune, repair and rebuild.
///
/// Exits with 1 if some order loses a snapshot, and prints the shortest.
#[derive(Parser)]
struct Args {
    #[command(flatten)]
    scene: Scene,

    /// Take a guard out
    #[arg(long, value_name = "GUARD")]
    without: Option<Guard>,
}

fn main() -> ExitCode {
    let Args { scene, without } = Args::parse();
    if scene.cast.len() > MOST_JOBS {
        let limit = format!("a cast has at most {MOST_JOBS} jobs");
        Args::command()
            .error(ErrorKind::TooManyValues, limit)
            .exit();
    }
    let began = Instant::now();
    let outcome = search(&scene, without);
    println!(
        "{scene}: {} states in {:.1?}",
        outcome.states,
        began.elapsed()
    );
    if let Some(loss) = outcome.loss {
        println!("  {}\nLOSS: {}", loss.steps.join("\n  "), loss.what);
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
