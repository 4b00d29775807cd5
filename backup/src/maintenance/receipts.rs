//! Whether a write-only host has told the truth about when it made a snapshot.
//!
//! It writes the time and the lease itself, and retention goes by them. So each is compared with
//! the receipt that the catalogue kept at the commit. A rebuild loses the receipts, and so the
//! store has a record of the snapshots that were borne out.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{Timestamp, tz::TimeZone};
use tenprint_client::Cluster;
use tenprint_protocol::catalogue::{Purpose, SnapshotId};
use tenprint_repository::{
    encoding::{Cursor, Malformed, Put},
    repository::{FileKind, Repository, reserve::with_room},
    snapshots::{self, record::Snapshot, states::LeaseName},
};

use super::retention::{Retention, Verdict};
use crate::{error::Result, lease::Lease};

const VOUCHED: FileKind = FileKind::new("vouched", 1);
const NAME: &str = "snapshots";

/// What a snapshot says of itself that puts it in order.
type Claims = BTreeMap<SnapshotId, (Timestamp, LeaseName)>;

/// What the catalogue and the store know of when snapshots were committed.
///
/// It must be read after the snapshots that it judges, since those are committed before they are published.
pub struct Receipts {
    catalogue: BTreeSet<SnapshotId>,
    receipts: Claims,
    vouched: Claims,
    generation: u32,
    now: Timestamp,
}

#[derive(Debug, PartialEq)]
enum Standing {
    /// A password holder made it, or a receipt has borne it out.
    Sound,
    /// Nothing speaks for it or against it. It pushes no sound snapshot out.
    Unconfirmed,
    Disputed(&'static str),
}

impl Receipts {
    /// Asks the repository's index, which takes an admin's certificate.
    pub async fn read(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        match Lease::for_maintenance(repository, cluster, Purpose::Forget, false).await? {
            Some(lease) => (lease.hold_for(Self::under(&lease), std::future::pending())).await,
            None => Ok(Self::empty()),
        }
    }

    fn empty() -> Self {
        Self {
            catalogue: BTreeSet::new(),
            receipts: Claims::new(),
            vouched: Claims::new(),
            generation: 0,
            now: Timestamp::MAX,
        }
    }

    pub(super) async fn under(lease: &Lease) -> Result<Self> {
        let (generation, catalogue) = (lease.generation(), lease.roots().await?.snapshots);
        let receipts = lease.receipts().await?.into_iter().map(|(id, receipt)| {
            let (time, lease) = (snapshots::timestamp(receipt.opened_ms), receipt.lease);
            (id, (time, LeaseName { generation, lease }))
        });
        // Without the record, snapshots are only kept for longer.
        let vouched = match lease.repository().read(VOUCHED, NAME).await {
            Err(error) if error.is_damage() => None,
            content => content?,
        };
        Ok(Self {
            catalogue,
            receipts: receipts.collect(),
            vouched: (vouched.and_then(|it| decode(&it).ok())).unwrap_or_default(),
            generation,
            now: lease.time(),
        })
    }

    /// Why no rule counts or removes this snapshot, in words for the user.
    pub fn dispute(&self, snapshot: &Snapshot) -> Option<String> {
        let (Standing::Disputed(why), Some(owner)) = (self.standing(snapshot), snapshot.owner)
        else {
            return None;
        };
        let (id, host) = (snapshot.id, &snapshot.host);
        Some(format!(
            "snapshot {id} is disputed: {why}, and it was made with the write-only key {owner} of the host {host:?}"
        ))
    }

    fn standing(&self, snapshot: &Snapshot) -> Standing {
        let claim = (snapshot.time, snapshot.lease);
        let known = (self.receipts.get(&snapshot.id)).or(self.vouched.get(&snapshot.id));
        match known {
            _ if snapshot.owner.is_none() => Standing::Sound,
            _ if !self.catalogue.contains(&snapshot.id) => {
                Standing::Disputed("it was never committed")
            }
            Some(known) if *known == claim => Standing::Sound,
            Some(_) => Standing::Disputed("its time or its place is not that of its commit"),
            None if snapshot.time > self.now || snapshot.lease.generation > self.generation => {
                Standing::Disputed("it claims to be of the future")
            }
            None => Standing::Unconfirmed,
        }
    }

    /// As [`Retention::judge`], but what a host may have made up pushes nothing out that is sound.
    pub fn judge(
        &self,
        retention: &Retention,
        snapshots: Vec<Snapshot>,
        zone: &TimeZone,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts = BTreeMap::new();
        let (disputed, mut rest): (Vec<_>, Vec<_>) = (snapshots.into_iter())
            .partition(|it| matches!(self.standing(it), Standing::Disputed(_)));
        let mut file = |judged: Vec<Verdict>| {
            verdicts.extend(judged.into_iter().map(|it| (it.snapshot.place(), it)));
        };
        file(Vec::from_iter(disputed.into_iter().map(|snapshot| {
            Verdict {
                snapshot,
                reasons: vec!["disputed".into()],
                is_heir: false,
            }
        })));
        if rest.iter().any(|it| self.standing(it) != Standing::Sound) {
            file(retention.judge(rest.clone(), zone)?);
            rest.retain(|it| self.standing(it) == Standing::Sound);
        }
        file(retention.judge(rest, zone)?);
        Ok(verdicts.into_values().collect())
    }

    /// Puts on record those of `snapshots` that their receipts bear out.
    pub async fn vouch<'a>(
        &self,
        repository: &Repository,
        snapshots: impl Iterator<Item = &'a Snapshot>,
    ) -> Result<()> {
        let mut vouched = self.vouched.clone();
        vouched.retain(|id, _| self.catalogue.contains(id));
        let sound =
            snapshots.filter(|it| it.owner.is_some() && self.standing(it) == Standing::Sound);
        vouched.extend(sound.map(|it| (it.id, (it.time, it.lease))));
        if vouched != self.vouched {
            let content = encode(&vouched);
            with_room(repository, || repository.replace(VOUCHED, NAME, &content)).await?;
        }
        Ok(())
    }
}

fn encode(claims: &Claims) -> Vec<u8> {
    let mut out = Vec::new();
    for (id, &(time, lease)) in claims {
        out.put_blob(&[&id.0[..], &snapshots::encode(time, lease, &[])].concat());
    }
    out
}

fn decode(content: &[u8]) -> Result<Claims, Malformed> {
    let (mut cursor, mut claims) = (Cursor::new(content), Claims::new());
    while !cursor.is_empty() {
        let mut item = Cursor::new(cursor.blob()?);
        let record = snapshots::decode(SnapshotId(item.array()?), item.rest())?;
        claims.insert(record.id, (record.time, record.place().lease));
    }
    Ok(claims)
}

/// For fuzzing: whether `content` is a file of vouched claims. It must survive being written again.
pub fn check_vouched(content: &[u8]) -> bool {
    let claims = decode(content);
    (claims.inspect(|claims| assert_eq!(decode(&encode(claims)).as_ref(), Ok(claims)))).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let claim = (snapshots::timestamp(300), "4-7".parse().unwrap());
        let claims = Claims::from([(SnapshotId([9; 16]), claim)]);
        let bytes = [&[21][..], &[9; 16], &[0xac, 2, 4, 7, 0]].concat();
        assert_eq!(encode(&claims), bytes);
        assert_eq!(decode(&bytes), Ok(claims));
        assert!(decode(&bytes[..20]).is_err());
    }
}
