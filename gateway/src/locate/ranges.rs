//! Flattens ranges that may overlap, so that a binary search finds the narrowest.

use std::collections::BTreeSet;

use gateway_ebpf::number::Number;
use gateway_ebpf::table::{Entry, PoolId};

pub struct Range<T> {
    pub first: Number,
    pub last: Number,
    pub pool: PoolId,
    /// Where it was written.
    pub origin: T,
}

/// The numbers at which the pool changes, in order, each with the pool from there on.
///
/// Fails with the origins of two ranges that are both the narrowest somewhere, and differ in their pool.
pub fn flatten<T: Copy>(ranges: &[Range<T>]) -> Result<Vec<Entry>, [T; 2]> {
    let mut edges: Vec<_> = (ranges.iter().enumerate())
        .flat_map(|(index, range)| [(range.first.0, index), (range.last.0 + 1, index)])
        .collect();
    edges.sort_unstable();
    let mut active = BTreeSet::new();
    let (mut boundaries, mut current) = (Vec::new(), None);
    for here in edges.chunk_by(|a, b| a.0 == b.0) {
        for &(_, index) in here {
            let range = &ranges[index];
            let key = (range.last.0 - range.first.0, range.pool, index);
            if !active.remove(&key) {
                active.insert(key);
            }
        }
        let narrowest = active.first().copied();
        if let Some((width, pool, index)) = narrowest
            && let Some(&(.., rival)) = active.range((width, pool + 1, 0)..(width + 1, 0, 0)).next()
        {
            return Err([ranges[index.min(rival)].origin, ranges[index.max(rival)].origin]);
        }
        let pool = narrowest.map(|(_, pool, _)| pool);
        if std::mem::replace(&mut current, pool) != pool {
            let boundary = Entry::of_number(Number(here[0].0));
            boundaries.push(pool.map_or(boundary, |pool| boundary.in_pool(pool)));
        }
    }
    Ok(boundaries)
}
