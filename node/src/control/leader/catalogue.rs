//! Requests about leases and snapshots, at the coordinator's leader.

use std::sync::Arc;

use tenprint_coordinator::{Attestation, Catalogue};
use tenprint_protocol::{
    RangeId, Refusal,
    catalogue::{Action, CatalogueError, CatalogueReply, CatalogueRequest},
    certificates::Holder,
    failpoint,
};

use super::Office;
use crate::{
    clock::Clock,
    control::context::ControlContext,
    error::{blocking, unavailable},
    log::{Command, Outcome},
    messages::mismatch,
};

const LARGEST_REQUEST_BYTES: usize = 4 << 20;
/// Some times what a backup needs. All repositories share the log.
const LARGEST_SCOPED_REQUEST_BYTES: usize = 16 << 10;
const DAY_MS: u64 = 24 * 3_600_000;

pub(super) type Answer = Result<Result<CatalogueReply, CatalogueError>, Refusal>;

/// Looks at the catalogue of this node's replica of the coordinator, with the steady time.
pub(super) async fn look<T: Send + 'static>(
    context: &Arc<ControlContext>,
    look: impl FnOnce(&Catalogue, u64) -> T + Send + 'static,
) -> Result<T, Refusal> {
    let (context, replica) = (
        context.clone(),
        context.registry.running(RangeId::COORDINATOR)?,
    );
    let seen = blocking(move || {
        replica.machine.with_coordinator(|state| {
            let now_ms = context
                .leader
                .steady_clock
                .lock()
                .read(state.now_ms, context.clock.now());
            look(&state.catalogue, now_ms)
        })
    });
    seen.await
        .ok_or_else(|| unavailable("the coordinator has no state yet"))
}

fn wall_ms(clock: Clock) -> u64 {
    clock.wall_ms() + DAY_MS * u64::from(failpoint::is_set("clock-a-day-ahead"))
}

impl Office {
    /// Puts a request through the log.
    pub(super) async fn log_request(
        &self,
        holder: Option<Holder>,
        request: CatalogueRequest,
    ) -> Answer {
        let is_scoped = holder.as_ref().is_some_and(|it| it.scope.is_some());
        let feature = match request {
            CatalogueRequest::ForgetHost(_) => Some("the list of hosts"),
            CatalogueRequest::Leased {
                action: Action::Receipts,
                ..
            } => Some("the catalogue's record of commits"),
            _ => is_scoped.then_some("a certificate with a scope"),
        };
        if let Some(feature) = feature {
            self.require_version(Command::ATTESTED_SINCE, feature)
                .await?;
        }
        // A leader that has just started may not have applied the rise again, but its folder knows.
        let folder = &self.context.registry.folder;
        let version = self.state()?.version.max(folder.format());
        let mut request = request.for_version(version).ok_or_else(mismatch)?;
        let context = self.context.clone();
        let times = look(&self.context, move |catalogue, steady_ms| {
            let wall_ms = wall_ms(context.clock);
            if catalogue.is_leased(None, steady_ms) {
                return (steady_ms, wall_ms);
            }
            (
                context
                    .leader
                    .steady_clock
                    .lock()
                    .set(wall_ms, context.clock.now()),
                wall_ms,
            )
        });
        let (now_ms, wall_ms) = times.await?;
        match &mut request {
            CatalogueRequest::CommitBackup(_, backup) => backup.time_ms = wall_ms,
            // Or it could have a new, empty cluster pass for the one that its repository has lost.
            CatalogueRequest::Identify { proposal } if is_scoped => {
                *proposal = self.context.random.number();
            }
            _ => {}
        }
        let is_attested = version >= Command::ATTESTED_SINCE;
        let command = match is_attested {
            true => Command::Attested {
                now_ms,
                attestation: Attestation { holder, wall_ms }.into(),
                request,
            },
            false => Command::Catalogue { now_ms, request },
        };
        let most_bytes = match is_scoped {
            true => LARGEST_SCOPED_REQUEST_BYTES,
            false => LARGEST_REQUEST_BYTES,
        };
        if command.size_bytes() > most_bytes {
            return Err(Refusal::Invalid(format!(
                "a catalogue request has at most {most_bytes} bytes"
            )));
        }
        folder.adopt_version(command.since()).await?;
        let Outcome::Catalogue(mut reply) = self.replica.propose(command).await? else {
            return Err(mismatch());
        };
        // This becomes the snapshot's time, which is by the wall clock whatever the log's is.
        if !is_attested && let Ok(CatalogueReply::Opened { time_ms, .. }) = &mut reply {
            *time_ms = time_ms.saturating_add(wall_ms).saturating_sub(now_ms);
        }
        Ok(reply)
    }
}
