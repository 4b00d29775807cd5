//! What a write-only key opens when every refusal is taken out of the way.

use tenprint_client::{Fingerprint, hash::Hash};

use super::{
    envelope::{Header, Seal},
    frame_key::Binding,
    *,
};
use crate::{
    container::{
        Builder, Compression, Content, Piece, SmallChunk, StoredChunk,
        seals::{Part, decode_owned_table},
    },
    encoding::Cursor,
    snapshots::states::SNAPSHOTS,
};

/// A sealed block as it lies in the store, with all that is public about it.
struct Block {
    what: String,
    label: String,
    bytes: Vec<u8>,
}

struct Site {
    _folder: tempfile::TempDir,
    admin: Repository,
}

impl Site {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (location, password) = (Location::local(folder.path()), Password::new("p").unwrap());
        let admin = Repository::init(&location, Default::default(), Some(&password));
        Self {
            admin: admin.await.unwrap().raise_format().await.unwrap(),
            _folder: folder,
        }
    }

    async fn enrol(&self) -> (WriteOnlyKey, Repository) {
        let key = self.admin.add_writer(&KeyOrigin::here()).await.unwrap();
        let copy = WriteOnlyKey::read(&key.to_text()[..]).unwrap();
        let host = Repository::open_write_only(self.admin.location(), copy).await;
        (key, host.unwrap())
    }

    /// Stores a container with one frame, and returns its three blocks.
    async fn container(
        &self,
        writer: &Repository,
        name: &str,
        id: u64,
        content: Content,
    ) -> Vec<Block> {
        let (id, fingerprint) = (ContainerId(id), Fingerprint([1; 20]));
        let mut builder = Builder::new(writer, id, content, Default::default()).unwrap();
        let (length, pieces) = (6, vec![Piece::Literal { length: 6 }]);
        let small = SmallChunk {
            fingerprint: fingerprint.into(),
            length,
        };
        builder.add(
            StoredChunk {
                fingerprint,
                pieces,
            },
            [small],
            ["secret".into()],
        );
        builder.close_frame();
        let frame = builder.take_drafts().remove(0).seal(Compression::default());
        let payload = builder.finish(vec![frame.unwrap()]).unwrap();
        writer.upload_container(id, payload.clone()).await.unwrap();

        let opened = self.admin.open_container(id).await.unwrap().unwrap();
        assert_eq!(opened.read_frame(0).await.unwrap(), "secret");
        assert_eq!(opened.owner(), writer.owner());
        let parts = [
            (Part::Frame(0), "frame"),
            (Part::Smalls, "smalls"),
            (Part::Table, "table"),
        ];
        let block = |((part, what), bytes): ((Part, &str), &bytes::Bytes)| {
            let header = writer
                .owner()
                .filter(|_| what == "table")
                .map_or(0, |it| it.0.len());
            Block {
                what: format!("{name} {content:?} {what}"),
                label: part.label(id, writer.owner()),
                bytes: bytes[header..].to_vec(),
            }
        };
        parts.into_iter().zip(payload.iter()).map(block).collect()
    }

    async fn blocks(&self, writer: &Repository, name: &str, id: u64) -> Vec<Block> {
        let file = bytes::Bytes::from(writer.sealed_file(SNAPSHOTS, name, b"secret").unwrap());
        let cursor = &mut Cursor::new(&file);
        let mut blocks = vec![Block {
            what: format!("{name} snapshot"),
            label: Header::decode(cursor).unwrap().label(&SNAPSHOTS.path(name)),
            bytes: cursor.rest().to_vec(),
        }];
        blocks.extend(self.container(writer, name, id, Content::Data).await);
        blocks.extend(
            self.container(writer, name, id + 1, Content::Metadata)
                .await,
        );
        blocks
    }
}

/// Every key that `secrets` give when each is used as a key, as an owner's secret and as the master.
fn keys_from(
    secrets: &[Secret],
    owners: &[OwnerId],
    blocks: &[Block],
    repository: RepositoryId,
) -> Vec<Sealer> {
    let (mut sealers, mut parties) = (Vec::new(), Vec::new());
    for secret in secrets {
        let master = Master(secret.clone());
        sealers.extend([Sealer::new(&secret.0, true), master.sealer(true)]);
        for &id in owners {
            let secrets = [secret.clone(), master.owner_secret(id)];
            parties.extend(secrets.map(|secret| Party::of_owner(id, &secret, Hash::Sha1)));
        }
    }
    for party in parties {
        let tables = blocks
            .iter()
            .filter(|block| block.what.ends_with("Data table"));
        for table in tables {
            let Ok(plain) = party.sealer.open(&table.label, table.bytes.clone()) else {
                continue;
            };
            let plain = zstd::decode_all(&plain[..]).unwrap_or(plain);
            let encapsulated = decode_owned_table(&plain).unwrap().0.unwrap();
            let binding = Binding {
                repository,
                owner: party.owner.as_ref().unwrap(),
                container: table.label.split(' ').nth(2).unwrap().parse().unwrap(),
            };
            for secret in secrets {
                for seed in [secret.clone(), Master(secret.clone()).content_seed()] {
                    let key = binding.recover(&seed, &encapsulated).unwrap();
                    sealers.push(Sealer::new(&key.0, true));
                }
            }
        }
        sealers.push(party.sealer);
    }
    sealers
}

#[tokio::test(flavor = "multi_thread")]
async fn no_key_that_a_host_can_derive_opens_content_or_what_is_anothers() {
    let site = Site::new().await;
    let ((WriteOnlyKey(key), own), (_, other)) = (site.enrol().await, site.enrol().await);
    let mut blocks = site.blocks(&own, "own", 10).await;
    blocks.extend(site.blocks(&other, "other", 20).await);
    blocks.extend(site.blocks(&site.admin, "admin", 30).await);
    let owners = [own.owner().unwrap(), other.owner().unwrap()];
    let opened_by = |secrets: &[Secret]| {
        let keys = keys_from(secrets, &owners, &blocks, site.admin.id());
        let opens = |block: &&Block| {
            (keys.iter()).any(|key| key.open(&block.label, block.bytes.clone()).is_ok())
        };
        Vec::from_iter(blocks.iter().filter(opens).map(|block| block.what.clone()))
    };
    // The same search does find the keys when it is given the master secret.
    assert_eq!(
        opened_by(&[site.admin.master().unwrap().0.clone()]).len(),
        blocks.len()
    );
    let public_key = Secret(key.public_key.0);
    assert_eq!(
        opened_by(&[
            key.owner_secret,
            key.common_key,
            key.chunking_secret,
            public_key
        ]),
        [
            "own snapshot",
            "own Data smalls",
            "own Data table",
            "own Metadata frame",
            "own Metadata smalls",
            "own Metadata table"
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_takes_only_the_keys_that_may_write_there() {
    let site = Site::new().await;
    let ((_, host), (other, _)) = (site.enrol().await, site.enrol().await);
    let plain = FileKind::new("folder", 1);
    let forge = |seal, sealer: &Sealer| {
        let (header, mut block) = (Header { seal, version: 1 }, b"forged".to_vec());
        sealer.seal(&header.label(&plain.path("name")), &mut block);
        [header.encode(), block].concat()
    };
    let seals = [
        Seal::Password,
        Seal::Common,
        Seal::Owner(host.owner().unwrap()),
        Seal::Owner(other.id()),
    ];
    let mut accepted = Vec::new();
    for (folder, kind) in [
        ("plain", plain),
        ("common", plain.common()),
        ("owned", plain.owned()),
    ] {
        for seal in seals {
            for sealer in [host.sealer(), &host.0.keys.common] {
                let opened = site
                    .admin
                    .open_file(kind, &plain.path("name"), &forge(seal, sealer));
                accepted.extend(opened.map(|file| (folder, file.owner)));
            }
        }
    }
    assert_eq!(accepted, [("common", None), ("owned", host.owner())]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_file_with_any_digit_changed_is_refused() {
    let text = Site::new().await.enrol().await.0.to_text();
    for (position, byte) in text
        .iter()
        .enumerate()
        .filter(|(_, it)| it.is_ascii_digit())
    {
        let mut changed = text.to_vec();
        changed[position] = b'0' + (byte - b'0' + 1) % 10;
        assert!(WriteOnlyKey::read(&changed[..]).is_err(), "{position}");
    }
    let saved = [&b"\xef\xbb\xbf"[..], text.trim_ascii_end(), b"\r\n"].concat();
    assert!(WriteOnlyKey::read(&saved[..]).is_ok());
}
