//! Flattens ranges that may overlap, so that a binary search finds the narrowest.

use std::collections::BTreeSet;

use gateway_ebpf::number::Number;
use gateway_ebpf::table::{Entry, Layer, PoolId};

pub struct Range {
    pub first: Number,
    pub last: Number,
    pub layer: Layer,
    pub pool: PoolId,
}

/// The numbers at which the pool changes, in order, each with the pool from there on.
///
/// Also the indices of two ranges of one layer that are both the narrowest somewhere and differ in their
/// pool, if there are such. The pool that comes first in the configuration wins then.
pub fn flatten(ranges: &[Range]) -> (Vec<Entry>, Option<[usize; 2]>) {
    let mut edges: Vec<_> = (ranges.iter().enumerate())
        .flat_map(|(index, range)| [(range.first.0, index), (range.last.0 + 1, index)])
        .collect();
    edges.sort_unstable();
    let mut active = BTreeSet::new();
    let (mut boundaries, mut current, mut tie) = (Vec::new(), None, None);
    for here in edges.chunk_by(|a, b| a.0 == b.0) {
        for &(_, index) in here {
            let range = &ranges[index];
            let key = (range.last.0 - range.first.0, range.layer, range.pool, index);
            if !active.remove(&key) {
                active.insert(key);
            }
        }
        let narrowest = active.first().copied();
        if let Some((width, layer, pool, index)) = narrowest
            && let Some(&(.., rival)) =
                active.range((width, layer, pool + 1, 0)..(width, layer, PoolId::MAX, 0)).next()
        {
            tie.get_or_insert([index, rival]);
        }
        let pool = narrowest.map(|(_, _, pool, _)| pool);
        if std::mem::replace(&mut current, pool) != pool {
            boundaries.push(Entry::of_number(Number(here[0].0)).with(Layer::Store, pool));
        }
    }
    (boundaries, tie)
}
