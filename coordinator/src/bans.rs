//! Which certificates a cluster refuses, although its authority has signed them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    Refusal,
    admin::Ruling,
    certificates::{Holder, Role},
    limits,
};

/// The sum of all [`Ruling`]s. Every node keeps a copy.
///
/// Each number in it only grows, so two copies [`merge`](Self::merge) into one that has the
/// rulings of both. That is how nodes give back what a recovery has cost the coordinator.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bans {
    names: BTreeMap<String, Revocation>,
    /// Scopes are required while this is odd.
    scope_switches: u64,
}

/// No clock lifts a revocation: only an admin does, for certificates from a given one on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Revocation {
    /// By the coordinator's clock, but never before `reinstated_ms` as it was then.
    revoked_ms: u64,
    /// When the first certificate that is good again was issued. It counts only if it is the later.
    reinstated_ms: u64,
}

impl Revocation {
    fn is_lifted(self) -> bool {
        self.reinstated_ms > self.revoked_ms
    }

    fn merge(&mut self, other: Self) {
        self.revoked_ms = self.revoked_ms.max(other.revoked_ms);
        self.reinstated_ms = self.reinstated_ms.max(other.reinstated_ms);
    }
}

impl Bans {
    /// Refuses a holder that is not let in.
    pub fn check(&self, holder: &Holder) -> Result<(), Refusal> {
        let name = &holder.name;
        let admits = |it: &Revocation| it.is_lifted() && holder.issued_ms >= it.reinstated_ms;
        if !self.names.get(name).is_none_or(admits) {
            return Err(Refusal::Denied(format!(
                "the certificate {name} is revoked; an admin can make another with `tenprint cluster certs --renew`, \
                 and let that in with `tenprint cluster reinstate`"
            )));
        }
        if self.requires_scopes() && holder.role == Role::Client && holder.scope.is_none() {
            return Err(Refusal::Denied(format!(
                "the certificate {name} has no scope, and this cluster requires one; an admin can make another \
                 with `tenprint cluster certs --renew` and --repository or --space"
            )));
        }
        Ok(())
    }

    pub fn requires_scopes(&self) -> bool {
        self.scope_switches % 2 == 1
    }

    /// The names under which no certificate is let in.
    pub fn revoked(&self) -> Vec<String> {
        let revoked = self.names.iter().filter(|(_, it)| !it.is_lifted());
        revoked.map(|(name, _)| name.clone()).collect()
    }

    /// Takes in the rulings that `other` has.
    pub fn merge(&mut self, other: &Self) {
        for (name, &revocation) in &other.names {
            let known = self.names.entry(name.clone()).or_default();
            known.merge(revocation);
        }
        self.scope_switches = self.scope_switches.max(other.scope_switches);
    }

    /// Applies a ruling that was made at `now_ms`, or refuses it and changes nothing.
    pub(crate) fn apply(&mut self, ruling: Ruling, now_ms: u64) -> Result<(), Refusal> {
        match ruling {
            Ruling::Revoke(name) => self.revoke(name, now_ms),
            Ruling::Reinstate { name, issued_ms } => self.reinstate(&name, issued_ms),
            Ruling::RequireScopes(wanted) => {
                let switches = u64::from(wanted != self.requires_scopes());
                self.scope_switches = self.scope_switches.saturating_add(switches);
                Ok(())
            }
        }
    }

    fn revoke(&mut self, name: String, now_ms: u64) -> Result<(), Refusal> {
        if name.is_empty() || name != Holder::name_for(&name) {
            return Err(Refusal::Invalid(format!(
                "a certificate's name has from 1 to {} printable characters",
                limits::CERTIFICATE_NAME_CHARACTERS
            )));
        }
        if self.names.len() >= limits::REVOCATIONS && !self.names.contains_key(&name) {
            return Err(Refusal::Invalid(format!(
                "the cluster has revoked its limit of {} names; move to a new authority instead",
                limits::REVOCATIONS
            )));
        }
        let known = self.names.entry(name).or_default();
        known.revoked_ms = known.revoked_ms.max(known.reinstated_ms).max(now_ms);
        Ok(())
    }

    fn reinstate(&mut self, name: &str, issued_ms: u64) -> Result<(), Refusal> {
        let Some(known) = self.names.get_mut(name) else {
            return Err(Refusal::Invalid(format!(
                "{name} is not revoked; `tenprint cluster status` lists the names that are"
            )));
        };
        if issued_ms <= known.revoked_ms || issued_ms < known.reinstated_ms {
            return Err(Refusal::Invalid(format!(
                "this certificate of {name} is older than the revocation, so it may be the stolen one; \
                 make another with `tenprint cluster certs --renew`, on a machine whose clock is right"
            )));
        }
        known.reinstated_ms = issued_ms;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::certificates::Scope;

    use super::*;

    fn web(issued_ms: u64) -> Holder {
        Holder {
            name: "web".into(),
            role: Role::Client,
            scope: None,
            issued_ms,
        }
    }

    fn admitted(bans: &Bans) -> [bool; 4] {
        [0, 90, 110, 900].map(|issued_ms| bans.check(&web(issued_ms)).is_ok())
    }

    fn revoke() -> Ruling {
        Ruling::Revoke("web".into())
    }

    fn reinstate(issued_ms: u64) -> Ruling {
        let name = "web".into();
        Ruling::Reinstate { name, issued_ms }
    }

    #[test]
    fn a_name_stays_revoked_until_a_later_certificate_is_reinstated() {
        let mut bans = Bans::default();
        assert!(bans.apply(reinstate(110), 0).is_err());
        bans.apply(revoke(), 100).unwrap();
        assert!(bans.apply(reinstate(90), 200).is_err());
        assert_eq!((admitted(&bans), bans.revoked().len()), ([false; 4], 1));

        bans.apply(reinstate(110), 200).unwrap();
        assert_eq!(admitted(&bans), [false, false, true, true]);
        assert!(bans.revoked().is_empty());

        // The coordinator's clock has been set back.
        bans.apply(revoke(), 5).unwrap();
        assert!(bans.apply(reinstate(110), 200).is_err());
        assert_eq!(admitted(&bans), [false; 4]);
    }

    #[test]
    fn of_two_copies_the_later_wins_whichever_takes_in_the_other() {
        let mut copies = vec![Bans::default()];
        let switch = Ruling::RequireScopes;
        let rulings = [
            revoke(),
            switch(true),
            reinstate(110),
            switch(false),
            revoke(),
        ];
        for ruling in rulings {
            let mut next = copies[copies.len() - 1].clone();
            next.apply(ruling, 100).unwrap();
            copies.push(next);
        }
        for (first, one) in copies.iter().enumerate() {
            for (second, other) in copies.iter().enumerate() {
                let mut merged = one.clone();
                merged.merge(other);
                assert_eq!(merged, copies[first.max(second)]);
            }
        }
    }

    #[test]
    fn scopes_are_required_of_clients_alone() {
        let mut bans = Bans::default();
        for _ in 0..2 {
            bans.apply(Ruling::RequireScopes(true), 0).unwrap();
        }
        let passes = |role, scope| {
            bans.check(&Holder {
                role,
                scope,
                ..web(0)
            })
            .is_ok()
        };
        assert_eq!(
            Role::ALL.map(|role| passes(role, None)),
            [false, true, true]
        );
        assert!(passes(Role::Client, Some(Scope::default())));
    }

    #[test]
    fn a_name_that_no_certificate_can_have_is_refused() {
        for name in ["", "a\nb", &"x".repeat(65)] {
            let ruling = Ruling::Revoke(name.into());
            assert!(Bans::default().apply(ruling, 0).is_err());
        }
    }
}
