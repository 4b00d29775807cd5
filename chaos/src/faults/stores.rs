//! Faults of the repository's store, one at a time.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use tenprint_testkit::{
    SickDisk,
    mischief::{Request, Way},
};

use super::{Injected, Nemesis, Undo};
use crate::{plan::Random, stage::Stage, store::Place};

/// A store that tells the same lie at the second look has lost the file, for all that anyone can tell.
pub type Lies = Arc<Mutex<BTreeSet<String>>>;

fn writes(request: &Request) -> bool {
    ["create", "replace", "delete"].contains(&&*request.verb)
}

/// Has a bucket follow `rule`. A folder has `sicken` act on the clients' syncs, or is no target.
fn upset(
    nemesis: &mut Nemesis<'_>,
    mut rule: impl FnMut(&Request, &mut Random) -> Option<Way> + Send + 'static,
    sicken: Option<fn(&SickDisk)>,
) -> Result<Option<Injected>> {
    let (store, mut random) = (&nemesis.stage.store, Random::from_rng(&mut nemesis.random));
    if store.calm().is_none() {
        return Ok(None);
    }
    let detail = match (&store.place, sicken) {
        (Place::Folder(_), None) => return Ok(None),
        (Place::Folder(_), Some(sicken)) => {
            store.turn();
            sicken(&nemesis.stage.clients.syncs);
            "the folder".into()
        }
        (Place::Bucket(bucket, mischief), _) => {
            store.turn();
            store.land_late_requests();
            let delay_ms = [0, 0, 30][random.random_range(0..3)];
            bucket.set_delay(Duration::from_millis(delay_ms));
            mischief.set(move |request| rule(request, &mut random));
            format!("the bucket, {delay_ms} ms away")
        }
    };
    Ok(Some(Injected {
        detail,
        lasts_ms: 1000..5500,
        undo: Undo::MendStore,
    }))
}

pub fn mend(stage: &Stage) {
    match &stage.store.place {
        Place::Folder(_) => stage.clients.syncs.cure(),
        Place::Bucket(bucket, mischief) => {
            bucket.set_delay(Duration::ZERO);
            mischief.end();
        }
    }
    stage.store.turn();
}

fn sometimes(ways: &[Way], random: &mut Random) -> Option<Way> {
    (ways.choose(random).copied()).filter(|_| random.random_bool(0.25))
}

pub fn fail(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let ways = [Way::Refused, Way::ReplyLost, Way::Error, Way::Conflict];
    let sicken: fn(&SickDisk) = |syncs| syncs.fail("/store/repository");
    upset(
        nemesis,
        move |_, random| sometimes(&ways, random),
        Some(sicken),
    )
}

pub fn stall(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let rule = |_: &Request, random: &mut Random| sometimes(&[Way::Stall], random);
    upset(nemesis, rule, Some(SickDisk::hang))
}

/// The requests land when the store's next fault begins, or after the last prune.
pub fn answer_late(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let rule = |request: &Request, random: &mut Random| {
        (writes(request) && random.random_bool(0.4)).then_some(Way::Late)
    };
    upset(nemesis, rule, None)
}

pub fn lie(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let lies = nemesis.lies.clone();
    let rule = move |request: &Request, random: &mut Random| {
        let ways: &[Way] = match writes(request) {
            true => &[Way::Wrong],
            false => &[Way::Wrong, Way::Cut, Way::NotFound],
        };
        sometimes(ways, random).filter(|_| lies.lock().insert(request.name.clone()))
    };
    upset(nemesis, rule, None)
}

/// It answers nothing, or takes nothing more.
pub fn go_away(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let is_full = nemesis.random.random();
    let rule = move |request: &Request, _: &mut Random| match is_full {
        true => (writes(request) && request.verb != "delete").then_some(Way::Full),
        false => Some(Way::Refused),
    };
    upset(nemesis, rule, None)
}
