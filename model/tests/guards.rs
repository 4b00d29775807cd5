//! The model finds a loss without each guard, and none with them all.

use clap::ValueEnum;
use tenprint_model::{
    guard::Guard,
    scene::{Role, Role::*, Scene, Start},
    search::search,
};

/// A small scene in which the guard matters.
fn scene_for(guard: Guard) -> Scene {
    let (start, cast, stalls): (_, &[Role], _) = match guard {
        Guard::OpenLeases => (Start::Empty, &[BackupB, Prune], 1),
        Guard::LaterIds => (Start::Empty, &[BackupB, Prune], 2),
        Guard::Fence => (Start::Empty, &[BackupB, Prune, BackupB], 2),
        Guard::Pins => (Start::Unindexed, &[Child, Forget, Prune], 1),
        Guard::Catalogue => (Start::Kept, &[Capping, Prune], 2),
        Guard::Indexed => (Start::Dead, &[BackupB, Prune], 1),
        Guard::Wait => (Start::Dead, &[BackupB, Prune], 1),
        Guard::SecondSurvey => (Start::Dead, &[BackupB, Prune], 1),
        Guard::Announcement => (Start::Dead, &[BackupB, Prune, Prune], 2),
        Guard::DoomRecord => (Start::Dead, &[Prune, Rebuild, BackupB], 1),
        Guard::LastCheck => (Start::Dead, &[Prune, Rebuild, BackupB], 1),
        Guard::ForwardStays => (Start::HalfRemoved, &[Prune, Prune], 0),
        Guard::Comparison => (Start::HalfRemoved, &[Prune, Rebuild, BackupB, Prune], 1),
        Guard::TargetStays => (Start::Withheld, &[Prune, Prune], 1),
        Guard::PruneMarksLate => (Start::Empty, &[BackupB, ForgetNew, Prune], 1),
        Guard::BackupMarksLate => (Start::Empty, &[BackupB, ForgetNew, Prune], 0),
        Guard::AskAgain => (Start::Dead, &[BackupB, Prune], 1),
        Guard::LookForLosses => (Start::Rotten, &[Child, Repair], 1),
        Guard::GenerationCheck => (Start::Empty, &[BackupB, Rebuild], 1),
        Guard::Burial => (Start::Empty, &[BackupB, Rebuild, Prune], 1),
    };
    Scene {
        start,
        cast: cast.into(),
        late: guard == Guard::BackupMarksLate,
        stalls: Some(stalls),
    }
}

#[track_caller]
fn assert_safe(scene: &Scene) {
    if let Some(loss) = search(scene, None).loss {
        panic!("{scene}:\n{}\n{}", loss.steps.join("\n"), loss.what);
    }
}

#[test]
fn each_guard_is_all_that_stands_between_some_order_and_a_loss() {
    for &guard in Guard::value_variants() {
        let scene = scene_for(guard);
        let loss = search(&scene, Some(guard)).loss;
        assert!(
            loss.is_some(),
            "nothing is lost without {guard:?} in {scene}"
        );
        assert_safe(&scene);
    }
}

#[test]
fn no_order_of_a_backup_and_a_prune_loses_anything() {
    for &start in Start::value_variants() {
        assert_safe(&Scene {
            start,
            cast: vec![BackupBoth, Prune],
            late: false,
            stalls: None,
        });
    }
}
