//! The names of peers and pools as numbers, which XDP can count by. A number is never taken back.

use std::collections::HashMap;
use std::sync::LazyLock;

pub use gateway_ebpf::tally::Label;
use gateway_ebpf::tally::MAX_LABELS;
use parking_lot::Mutex;

use crate::config::{Name, Pattern};

pub const NONE: Label = 0;
/// Stands for all names after the last number.
const OTHER: Label = 1;
/// So many of the names that peers choose under a pattern get a label. The rest share their pattern's.
const MAX_CHOSEN: usize = 100;

static REGISTRY: LazyLock<Mutex<Registry>> = LazyLock::new(Mutex::default);

struct Registry {
    names: Vec<String>,
    labels: HashMap<String, Label>,
    chosen: usize,
}

impl Default for Registry {
    fn default() -> Self {
        Self {
            names: vec![String::new(), "other".into()],
            labels: HashMap::from([("other".into(), OTHER)]),
            chosen: 0,
        }
    }
}

impl Registry {
    fn label(&mut self, name: &str) -> Label {
        match self.labels.get(name) {
            Some(&label) => label,
            None if self.names.len() == MAX_LABELS => OTHER,
            None => {
                self.names.push(name.into());
                *self.labels.entry(name.into()).or_insert((self.names.len() - 1) as Label)
            }
        }
    }
}

/// For a name from the configuration.
pub fn of(name: &str) -> Label {
    REGISTRY.lock().label(name)
}

/// For the peer `host`, which was let in under `entry`.
pub fn of_peer(host: &Name, entry: &Pattern) -> Label {
    let (mut registry, chosen) = (REGISTRY.lock(), host.as_str().to_ascii_lowercase());
    let is_known = registry.labels.contains_key(&chosen);
    if entry.name().is_some() || !is_known && registry.chosen == MAX_CHOSEN {
        return registry.label(&entry.to_string());
    }
    registry.chosen += usize::from(!is_known);
    registry.label(&chosen)
}

pub fn find(name: &str) -> Option<Label> {
    REGISTRY.lock().labels.get(name).copied()
}

pub fn name(label: Label) -> String {
    REGISTRY.lock().names.get(usize::from(label)).cloned().unwrap_or_default()
}
