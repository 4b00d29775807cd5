//! The key to an owner's container of content, which its writer cannot get back. It is an export of HPKE.

use hpke::{
    Deserializable, HpkeError, Kem as _, OpModeR, OpModeS, PskBundle, Serializable,
    aead::ExportOnlyAead, kdf::HkdfSha256, kem::X25519HkdfSha256 as Kem,
};
use serde::{Deserialize, Serialize};

use super::{
    config::RepositoryId,
    json::digits,
    secrets::{Owner, Secret},
};
use crate::container_id::ContainerId;

const EXPORTER_CONTEXT: &[u8] = b"frame key";

/// With the private key, it gives the frame key again.
pub(crate) type Encapsulated = [u8; 32];

/// The public half of a repository's content key pair.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct PublicKey(#[serde(with = "digits")] pub(super) [u8; 32]);

impl PublicKey {
    pub(super) fn of(seed: &Secret) -> Self {
        Self(Kem::derive_keypair(&seed.0).1.to_bytes().into())
    }
}

/// All that a frame key is bound to.
pub(super) struct Binding<'a> {
    pub repository: RepositoryId,
    pub owner: &'a Owner,
    pub container: ContainerId,
}

impl Binding<'_> {
    /// Draws a new key.
    pub(super) fn draw(&self, public: PublicKey) -> Result<(Encapsulated, Secret), HpkeError> {
        let (encapsulated, context) = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, Kem>(
            &OpModeS::Psk(self.psk()?),
            &Deserializable::from_bytes(&public.0)?,
            self.info().as_bytes(),
        )?;
        let mut key = Secret([0; 32]);
        context.export(EXPORTER_CONTEXT, &mut key.0)?;
        Ok((encapsulated.to_bytes().into(), key))
    }

    /// The key that was drawn. After any other binding, or another `seed`, it is just another key.
    pub(super) fn recover(
        &self,
        seed: &Secret,
        encapsulated: &Encapsulated,
    ) -> Result<Secret, HpkeError> {
        let context = hpke::setup_receiver::<ExportOnlyAead, HkdfSha256, Kem>(
            &OpModeR::Psk(self.psk()?),
            &Kem::derive_keypair(&seed.0).0,
            &Deserializable::from_bytes(encapsulated)?,
            self.info().as_bytes(),
        )?;
        let mut key = Secret([0; 32]);
        context.export(EXPORTER_CONTEXT, &mut key.0)?;
        Ok(key)
    }

    fn psk(&self) -> Result<PskBundle<'_>, HpkeError> {
        PskBundle::new(&self.owner.pre_shared_key.0, &self.owner.id.0)
    }

    fn info(&self) -> String {
        let (repository, owner, container) = (self.repository, self.owner.id, self.container);
        format!("tenprint 2 frames {repository} {owner} {container}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repository::OwnerId;

    #[test]
    fn a_key_comes_back_only_under_its_seed_and_its_whole_binding() {
        let owner = |id, key| Owner {
            id: OwnerId([id; 8]),
            pre_shared_key: Secret([key; 32]),
        };
        let owners = [owner(1, 1), owner(2, 1), owner(1, 2)];
        let bind = |repository, owner: usize, container| Binding {
            repository: RepositoryId([repository; 16]),
            owner: &owners[owner],
            container: ContainerId(container),
        };
        let (seed, binding) = (Secret([7; 32]), bind(1, 0, 1));
        let (encapsulated, key) = binding.draw(PublicKey::of(&seed)).unwrap();
        let gives_key = |it: &Binding, seed| it.recover(seed, &encapsulated).unwrap() == key;
        assert!(gives_key(&binding, &seed));
        let other_seed = Secret([8; 32]);
        assert!(!gives_key(&binding, &other_seed));
        for other in [bind(2, 0, 1), bind(1, 1, 1), bind(1, 2, 1), bind(1, 0, 2)] {
            assert!(!gives_key(&other, &seed));
        }
        assert!(binding.draw(PublicKey::of(&seed)).unwrap().1 != key);
        // A point of low order would make the key public.
        assert!(binding.draw(PublicKey([0; 32])).is_err());
        assert!(binding.recover(&seed, &[0; 32]).is_err());
    }
}
