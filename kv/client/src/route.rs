//! Choosing the way that a call's values take, and opening its memory if that way is direct.

use std::collections::HashMap;
use std::io;

use futures::future::try_join_all;
use rdma_kv_runtime::fabric::Region;
use rdma_kv_runtime::internal::RegionExt;

use super::grants::{Grants, LastingGrants, Need};
use super::shipment::Shipment;
use super::{Command, Connection};

pub(super) enum Route {
    Direct(Command, Grants),
    /// The direct commands of a shipment that has [cuts](super::shipment::Cuts).
    Cut {
        commands: Vec<Command>,
        is_asking: bool,
        grants: Grants,
    },
    Stream(Shipment),
}

pub(super) fn route(
    shipment: Shipment,
    lasting: &LastingGrants,
    connection: &Connection,
) -> impl Future<Output = io::Result<Route>> + use<> {
    let has_batches = connection.has_batches() == Some(true);
    let plan = connection.direct().and_then(|direct| {
        let need = |(region, span): (&Region, _)| match lasting.find(region) {
            Some(lasting) => Some((region.id(), Need::Lasting(lasting))),
            // Each call would register its whole region, which costs more than a copy.
            None if region.is_foreign() || !direct.has_cheap_grants() => None,
            None => Some((region.id(), Need::Passing(region.clone(), span))),
        };
        let needs: Option<(Vec<_>, Vec<_>)> = shipment.spans().map(need).collect();
        needs.zip(Some(direct))
    });
    async move {
        let Some(((ids, needs), direct)) = plan else { return Ok(Route::Stream(shipment)) };
        let grants = match try_join_all(needs.into_iter().map(|need| need.meet(&direct))).await {
            // The calls before it hold all the grants that a connection can have.
            Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => vec![None],
            grants => grants?,
        };
        let Some(grants) = grants.into_iter().collect::<Option<Grants>>() else {
            return Ok(Route::Stream(shipment));
        };
        let by_id = HashMap::<_, _>::from_iter(ids.into_iter().zip(&grants));
        let Some(mut commands) = shipment.direct(|region| by_id[&region.id()], has_batches) else {
            return Ok(Route::Stream(shipment));
        };
        Ok(match shipment.cuts {
            Some(cuts) => Route::Cut { commands, is_asking: cuts.is_asking, grants },
            None => Route::Direct(commands.remove(0), grants),
        })
    }
}

/// Opens a region that has a lasting grant, or notes why that cannot be done. A `PING` follows.
pub(super) fn route_grant(
    region: Region,
    lasting: &LastingGrants,
    connection: &Connection,
) -> impl Future<Output = io::Result<Route>> + use<> {
    let (lasting, direct) = (lasting.find(&region), connection.direct());
    let obstacle = match connection.has_batches() {
        Some(_) => "the server has no direct transfer",
        None => "a socket has no direct transfer",
    };
    async move {
        let grant = match (lasting, direct) {
            (Some(lasting), Some(direct)) => Need::Lasting(lasting).meet(&direct).await?,
            (Some(lasting), None) => {
                lasting.refuse(io::Error::new(io::ErrorKind::Unsupported, obstacle))?
            }
            (None, _) => None,
        };
        Ok(Route::Direct(Command::new("PING"), Vec::from_iter(grant)))
    }
}
