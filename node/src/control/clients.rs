//! Clients' requests for the coordinator, at whichever node was asked.

use std::sync::Arc;

use tenprint_protocol::{
    Refusal, SpaceId, SpaceRoutes,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
    certificates::Holder,
    check_name,
};

use super::{context::ControlContext, forward, init, recover, routing};
use crate::messages::{Request, Response, Usage, mismatch};

pub(crate) async fn routes(
    context: &Arc<ControlContext>,
    space: String,
    create: bool,
) -> Result<SpaceRoutes, Refusal> {
    check_name("space", &space)?;
    match forward::ask(
        context,
        Request::Routes {
            space: space.clone(),
            create,
        },
    )
    .await
    {
        Ok(Response::Routes(routes)) => {
            context.contact.routes.lock().insert(space, routes.clone());
            Ok(routes)
        }
        Ok(_) => Err(mismatch()),
        Err(refusal) if refusal.is_passing() => {
            let remembered = context.contact.routes.lock().get(&space).cloned();
            routing::routes_from_replica(context, &space)
                .or(remembered)
                .ok_or(refusal)
        }
        Err(refusal) => {
            context.contact.routes.lock().remove(&space);
            Err(refusal)
        }
    }
}

pub(crate) async fn catalogue(
    context: &Arc<ControlContext>,
    holder: Option<&Holder>,
    request: CatalogueRequest,
) -> Result<Result<CatalogueReply, CatalogueError>, Refusal> {
    let request = match holder {
        Some(holder) => Request::CatalogueFor(holder.clone(), request),
        None => Request::Catalogue(request),
    };
    match forward::ask(context, request).await? {
        Response::Catalogue(reply) => Ok(reply),
        _ => Err(mismatch()),
    }
}

/// Refuses a use of a space that is not the holder's to make.
pub(crate) async fn permit(
    context: &Arc<ControlContext>,
    holder: &Holder,
    space: SpaceId,
    usage: Usage,
) -> Result<(), Refusal> {
    match forward::ask(context, Request::Permit(holder.clone(), space, usage)).await? {
        Response::Done => Ok(()),
        _ => Err(mismatch()),
    }
}

pub(crate) async fn admin(
    context: &Arc<ControlContext>,
    request: AdminRequest,
) -> Result<AdminReply, Refusal> {
    match request {
        AdminRequest::Init(changes) => init::init(context, &changes)
            .await
            .map(|()| AdminReply::Done),
        AdminRequest::Recover { confirmed: false } => {
            recover::list(context).await.map(AdminReply::Recovery)
        }
        AdminRequest::Recover { confirmed: true } => recover::recover(context, None)
            .await
            .map(AdminReply::Recovery),
        AdminRequest::RecoverListed(listed) => recover::recover(context, Some(listed))
            .await
            .map(AdminReply::Recovery),
        AdminRequest::Overview => Ok(AdminReply::Overview(
            forward::overview(context).await?.into(),
        )),
        request => forward::ask_admin(context, request).await,
    }
}
