//! What the coordinator's leader does unasked, apart from the planner's actions.

use std::{sync::Arc, time::Duration};

use tenprint_protocol::Refusal;

use super::{Office, catalogue::look};
use crate::control::context::ControlContext;

const ROUND: Duration = Duration::from_secs(2);
const LEAST_GAP: Duration = Duration::from_millis(50);

/// Never returns.
pub(super) async fn do_chores(context: Arc<ControlContext>) {
    loop {
        let _ = context
            .clock
            .timeout(ROUND, context.leader.chores.notified())
            .await;
        // Looking keeps a follower's steady clock with the log.
        let _ = look(&context, |_, _| ()).await;
        if let Ok(office) = Office::enter(&context)
            && let Err(refusal) = round(&office).await
        {
            tracing::debug!("a chore is left for later: {refusal}");
        }
        context.clock.sleep(LEAST_GAP).await;
    }
}

async fn round(office: &Office) -> Result<(), Refusal> {
    office.reopen_if_pending().await?;
    office.raise_if_due().await?;
    office.drop_retired_spaces().await
}
