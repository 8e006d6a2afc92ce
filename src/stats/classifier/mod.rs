//! Turns a measurement's features into its Clfdr, with gradient-boosted trees. `model/` fits them.
//!
//! The trees only compare and add, in a fixed order, so the result is the same bits on every host.

use std::sync::OnceLock;

use super::forecast::{FEATURES, Features};

const FITTED: &[u8] = include_bytes!("trees.bin");
/// The tags of a leaf and of a floor in the file. A split's tag is its feature's number.
const LEAF: u8 = 255;
const FLOOR: u8 = 254;
/// This many trees are walked side by side, so that no branch depends on the data.
const LANES: usize = 8;
const DEEPEST: u8 = 12;

static IN_USE: OnceLock<Classifier> = OnceLock::new();

#[derive(Debug)]
pub struct Classifier {
    nodes: Vec<TreeNode>,
    groups: Vec<TreeGroup>,
}

/// A split or a leaf. A leaf leads to itself.
#[derive(Clone, Copy, Debug)]
struct TreeNode {
    /// A split's threshold, or a leaf's log odds.
    number: f32,
    feature: u8,
    /// The offsets to the next node: for a feature up to the threshold, and for one above it.
    onward: [u8; 2],
}

/// `LANES` trees that are walked together.
#[derive(Debug)]
struct TreeGroup {
    roots: [u32; LANES],
    depth: u8,
    /// The log odds under which evaluation stops here, since the later trees could not make a discovery of the event.
    floor: f32,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadModel {
    #[error("it was fitted to other features than this build measures")]
    OtherFeatures,
    #[error("it is damaged")]
    Damaged,
}

impl Classifier {
    pub fn in_use() -> &'static Self {
        IN_USE.get_or_init(|| Self::read(FITTED).expect("a test reads the fitted trees"))
    }

    /// Replaces the built-in trees, if no event has been classified yet. It serves to judge a new fit.
    pub fn install(self) {
        IN_USE.get_or_init(|| self);
    }

    /// Parses a model file. That is a line of the features' names, then records of a tag and a little-endian `f32`.
    /// They spell each tree in preorder, with a floor after every `LANES` trees.
    pub fn read(file: &[u8]) -> Result<Self, BadModel> {
        let names = FEATURES.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(" ") + "\n";
        let (records, rest) = file.strip_prefix(names.as_bytes()).ok_or(BadModel::OtherFeatures)?.as_chunks();
        let mut records =
            records.iter().map(|&[tag, number @ ..]: &[u8; 5]| (tag, f32::from_le_bytes(number)));
        let mut trees = Self { nodes: Vec::new(), groups: Vec::new() };
        while records.len() > 0 {
            let (mut roots, mut depth) = ([0; LANES], 0);
            for root in &mut roots {
                *root = trees.nodes.len() as u32;
                depth = depth.max(trees.read_tree(&mut records, DEEPEST).ok_or(BadModel::Damaged)?);
            }
            let Some((FLOOR, floor)) = records.next() else { return Err(BadModel::Damaged) };
            trees.groups.push(TreeGroup { roots, depth, floor });
        }
        if rest.is_empty() && !trees.groups.is_empty() { Ok(trees) } else { Err(BadModel::Damaged) }
    }

    /// Reads one tree into `nodes`, and returns its depth.
    fn read_tree(&mut self, records: &mut impl Iterator<Item = (u8, f32)>, deepest: u8) -> Option<u8> {
        let (tag, number) = records.next().filter(|(_, number)| number.abs() < 1e30)?;
        let at = self.nodes.len();
        self.nodes.push(TreeNode { number, feature: 0, onward: [0; 2] });
        if tag == LEAF {
            return Some(0);
        }
        let left = self.read_tree(records, deepest.checked_sub(1)?)?;
        let onward = [1, (self.nodes.len() - at).try_into().ok()?];
        self.nodes[at] =
            TreeNode { number, feature: Some(tag).filter(|&tag| usize::from(tag) < FEATURES.len())?, onward };
        Some(1 + left.max(self.read_tree(records, deepest - 1)?))
    }

    /// The chance that the event is no part of a fault.
    pub fn clfdr(&self, features: &Features) -> f64 {
        // Any byte can index this, which saves a check at each node.
        let mut padded = [0.0; 256];
        padded[..features.len()].copy_from_slice(features);
        let mut log_odds = 0.0;
        for group in &self.groups {
            let mut places = group.roots.map(|root| root as usize);
            for _ in 0..group.depth {
                for place in &mut places {
                    let node = &self.nodes[*place];
                    *place += usize::from(
                        node.onward[usize::from(padded[usize::from(node.feature)] > node.number)],
                    );
                }
            }
            log_odds = places.iter().fold(log_odds, |sum, &leaf| sum + self.nodes[leaf].number);
            if log_odds < group.floor {
                break;
            }
        }
        1.0 / (1.0 + libm::exp(log_odds.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(records: &[(u8, f32)]) -> Vec<u8> {
        let names = FITTED.split_inclusive(|&byte| byte == b'\n').next().unwrap().iter().copied();
        names
            .chain(records.iter().flat_map(|&(tag, number)| [tag].into_iter().chain(number.to_le_bytes())))
            .collect()
    }

    /// One tree of three leaves, and seven that add nothing.
    fn group(floor: f32) -> Vec<(u8, f32)> {
        let tree = [(0, 1.0), (1, 5.0), (LEAF, -3.0), (LEAF, 0.5), (LEAF, 2.0)];
        [&tree[..], &[(LEAF, 0.0); 7], &[(FLOOR, floor)]].concat()
    }

    #[test]
    fn the_fitted_trees_are_of_todays_features() {
        assert_eq!(Classifier::read(FITTED).err(), None);
    }

    #[test]
    fn leaves_are_summed_until_a_floor_ends_it() {
        let trees = Classifier::read(&file(&[group(-1.0), group(f32::MIN)].concat())).unwrap();
        for (first, second, log_odds) in [(1.0, 5.0, -3.0), (0.0, 5.5, 1.0), (1.5, 0.0, 4.0)] {
            let mut features = [0.0; FEATURES.len()];
            features[..2].copy_from_slice(&[first, second]);
            assert_eq!(trees.clfdr(&features), 1.0 / (1.0 + libm::exp(log_odds)));
        }
    }

    #[test]
    fn a_file_that_is_cut_or_of_other_features_is_refused() {
        let whole = file(&group(0.0));
        assert!((0..whole.len()).all(|length| Classifier::read(&whole[..length]).is_err()));
        assert_eq!(Classifier::read(&whole[1..]).err(), Some(BadModel::OtherFeatures));
        for endless in [vec![(0, 0.0); 100_000], vec![(200, 0.0), (LEAF, 0.0), (LEAF, 0.0)]] {
            assert_eq!(Classifier::read(&file(&endless)).err(), Some(BadModel::Damaged));
        }
    }
}
