//! Knowing which certificates are shut out, at whichever node is asked.
//!
//! Under TLS every node asks the coordinator's leader twice a second. It serves holders of
//! certificates only for [`limits::REVOCATION_TIME`] from the asking, so by then a
//! revocation holds everywhere: a node has either heard of it, or has stopped serving.

use std::{sync::Arc, time::Duration};

use tenprint_protocol::{
    Refusal,
    certificates::{Certificates, Holder},
    limits,
};

use super::{
    context::{ControlContext, Word},
    forward,
};
use crate::{
    error::unavailable,
    log::Command,
    messages::{REPORT_EVERY, Request, Response, bans_checksum, mismatch},
    tasks::Spawner,
};

/// A later answer would be of next to no use.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const RETRY_EVERY: Duration = Duration::from_millis(100);
/// How long a request waits for the coordinator's word, as after a start or an election.
const WORD_WAIT: Duration = Duration::from_millis(500);
const SAVE_RETRY_EVERY: Duration = Duration::from_secs(1);

/// Refuses a holder that is shut out, or might be for all that this node knows. Gives the cluster version.
///
/// A node needs the coordinator's word at any version, since it may have missed the rise too.
pub(crate) async fn admit(context: &Arc<ControlContext>, holder: &Holder) -> Result<u16, Refusal> {
    let mut version = match fresh_version(context) {
        Some(version) => version,
        None => Box::pin(wait_for_word(context)).await?,
    };
    context.joining.bans.borrow().check(holder)?;
    let needed = Command::ATTESTED_SINCE;
    if holder.scope.is_some() && version < needed {
        // It may have risen a moment ago.
        Box::pin(ask(context)).await?;
        version = Box::pin(wait_for_word(context)).await?;
        context.joining.bans.borrow().check(holder)?;
        if version < needed {
            return Err(Refusal::Denied(format!(
                "a certificate with a scope needs cluster version {needed}, and this cluster has version {version}; \
                 upgrade every node, and start none with --hold-version"
            )));
        }
    }
    Ok(version)
}

/// The cluster version, if the coordinator's last word still counts.
fn fresh_version(context: &ControlContext) -> Option<u16> {
    let word = (*context.contact.word.borrow())?;
    let is_fresh = context.clock.since(word.asked) < limits::REVOCATION_TIME;
    is_fresh.then(|| word.version.max(context.registry.folder.format()))
}

async fn wait_for_word(context: &ControlContext) -> Result<u16, Refusal> {
    context.peers.me()?;
    let mut words = context.contact.word.subscribe();
    let next = async {
        loop {
            if let Some(version) = fresh_version(context) {
                return version;
            }
            // The context has the sender, so this does not fail.
            let _ = words.changed().await;
        }
    };
    context.clock.timeout(WORD_WAIT, next).await.map_err(|_| {
        unavailable("the coordinator has no leader, or this node cannot reach it, so it cannot tell which certificates are revoked")
    })
}

/// Keeps this node's copy of the bans up to date, and on its disk. Never returns.
pub(crate) async fn follow_bans(context: Arc<ControlContext>, certificates: Certificates) {
    context.spawn(|context| save_forever(context, certificates));
    loop {
        let asked = ask(&context).await;
        let pause = asked
            .inspect_err(|refusal| tracing::debug!("cannot ask for the bans: {refusal}"))
            .map_or(RETRY_EVERY, |()| REPORT_EVERY);
        context.clock.sleep(pause).await;
    }
}

async fn ask(context: &Arc<ControlContext>) -> Result<(), Refusal> {
    let (asked, ours) = (context.clock.now(), context.joining.bans.borrow().clone());
    let answer = forward::ask_within(context, ANSWER_TIME, Request::Bans(bans_checksum(&ours)));
    let (version, theirs) = match answer.await {
        Ok(Response::Bans { version, bans }) => (version, bans),
        Err(Refusal::Outdated(_)) => (limits::FIRST_VERSION, None),
        Ok(_) => return Err(mismatch()),
        Err(refusal) => return Err(refusal),
    };
    if let Some(theirs) = &theirs {
        context.joining.bans.send_if_modified(|ours| {
            let before = ours.clone();
            Arc::make_mut(ours).merge(theirs);
            *ours != before
        });
    }
    context.contact.word.send_if_modified(|last| {
        let is_later = last.is_none_or(|last| last.asked < asked);
        if is_later {
            *last = Some(Word { asked, version });
        }
        is_later
    });
    let ours = context.joining.bans.borrow().clone();
    if theirs.is_some_and(|theirs| theirs != ours) {
        let restored = forward::ask_within(context, ANSWER_TIME, Request::RestoreBans(ours));
        restored.await?;
    }
    Ok(())
}

/// A task of its own, since a disk that is full or hangs must not stop the asking.
async fn save_forever(context: Arc<ControlContext>, certificates: Certificates) {
    let mut copies = context.joining.bans.subscribe();
    let mut saved = copies.borrow_and_update().clone();
    // The first answer may have come before this task began.
    let mut is_due = *saved != Default::default();
    loop {
        while is_due && let Err(error) = context.save_directory().await {
            tracing::debug!("cannot store the bans: {error}");
            context.clock.sleep(SAVE_RETRY_EVERY).await;
        }
        *context.contact.tls.lock() = Some((certificates.clone(), bans_checksum(&saved)));
        context.registry.news.notify_one();
        if copies.changed().await.is_err() {
            return;
        }
        (saved, is_due) = (copies.borrow_and_update().clone(), true);
    }
}
