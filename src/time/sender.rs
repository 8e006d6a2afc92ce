//! A sender: whatever has one clock and one buffer, such as a host with its agent.

use crate::stored::Stored;

/// Labels that name a sender, best first. A host comes before its pods, since they share its clock.
const LABELS: [&str; 9] = [
    "host.name",
    "host",
    "hostname",
    "k8s.node.name",
    "node",
    "instance",
    "service.instance.id",
    "k8s.pod.name",
    "pod",
];
/// The prefix of a resource's label, where the point has another label of that name.
pub const RESOURCE_PREFIX: &str = "resource.";

/// A hash of the sender's name. It is stored, so the hash function must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sender(pub(super) u32);

impl Sender {
    /// The sender that the best of these labels names. A key with none of `LABELS` is its own sender.
    pub fn of<'a, V: AsRef<str>>(key: &str, labels: impl Iterator<Item = (&'a str, V)>) -> Self {
        let ranked = labels.filter_map(|(name, value)| {
            let of_resource = name.strip_prefix(RESOURCE_PREFIX);
            let rank = LABELS.iter().position(|&known| known == of_resource.unwrap_or(name))?;
            Some(((rank, of_resource.is_none()), value))
        });
        let best = ranked.min_by_key(|&(rank, _)| rank);
        Self::named(best.as_ref().map_or(key, |(_, value)| value.as_ref()))
    }

    #[inline]
    pub fn is_named_by(label: &str) -> bool {
        LABELS.contains(&label.strip_prefix(RESOURCE_PREFIX).unwrap_or(label))
    }

    /// Hashes a sender's name. A CRC alone would spread similar names unevenly, so MurmurHash3's finaliser follows it.
    pub fn named(name: &str) -> Self {
        let hash = crc32fast::hash(name.as_bytes());
        let hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
        let hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
        Self(hash ^ hash >> 16)
    }
}

impl Stored for Sender {
    type Form = u32;

    fn store(&self) -> u32 {
        self.0
    }

    fn load(hash: u32) -> Self {
        Self(hash)
    }
}
