//! Which array each entry of the YAML stands for. After a rename, its `name` no longer says.
//!
//! Within the target an entry goes by its name in the YAML, which is `listed` here. Commands go by the
//! name that the array has now. This has a mutex of its own, since the inventory's can hang on a file.

use std::sync::{Mutex, MutexGuard, PoisonError};

use csraid_engine::{Status, Uuid};
use serde::{Deserialize, Serialize};

use super::config::Config;
use super::is_running;
use super::roster::Renamed;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Binding {
    pub listed: String,
    /// As it was last seen.
    pub name: String,
    /// `None` until the array has been found.
    pub uuid: Option<Uuid>,
    /// The YAML has the UUID, so no other array can take the entry.
    #[serde(skip)]
    is_pinned: bool,
    /// The name that a command has last asked for.
    #[serde(skip)]
    wanted: Option<String>,
}

/// The parameters of `csraid_target_note_rename`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Note {
    /// Its name or UUID.
    pub array: String,
    pub new_name: String,
    /// Otherwise the rename is about to be tried.
    #[serde(default)]
    pub done: bool,
}

pub struct Bindings(pub Vec<Binding>);

static BINDINGS: Mutex<Bindings> = Mutex::new(Bindings(Vec::new()));

pub fn bindings() -> MutexGuard<'static, Bindings> {
    BINDINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Binding {
    pub fn find<'a>(&self, arrays: &'a [Status]) -> Option<&'a Status> {
        arrays.iter().find(|array| Some(array.uuid) == self.uuid)
    }
}

impl Bindings {
    pub fn new(config: &Config) -> Self {
        let bind = |array: &super::config::Array| Binding {
            listed: array.name.clone(),
            name: array.renamed.as_ref().map_or(&array.name, |it| &it.name).clone(),
            uuid: array.known_uuid(),
            is_pinned: array.uuid.is_some(),
            wanted: None,
        };
        Self(config.arrays.iter().map(bind).collect())
    }

    /// The members of the entry `listed` have shown which array it is.
    pub fn bind(&mut self, listed: &str, uuid: Uuid) {
        self.0.iter_mut().filter(|it| it.listed == listed).for_each(|it| it.uuid = Some(uuid));
    }

    /// Follows renames. An entry whose array is not there may take a new one of its name.
    pub fn observe(&mut self, arrays: &[Status]) {
        let bound: Vec<_> = self.0.iter().filter_map(|it| it.uuid).collect();
        for binding in &mut self.0 {
            let may_change = !binding.is_pinned && binding.name == binding.listed;
            let fits = |it: &&Status| it.name == binding.listed && !bound.contains(&it.uuid);
            let other = || arrays.iter().filter(fits).max_by_key(|it| is_running(it));
            if let Some(array) = binding.find(arrays).or_else(|| other().filter(|_| may_change)) {
                (binding.uuid, binding.name) = (Some(array.uuid), array.name.clone());
            }
        }
    }

    /// The array of the entry `listed`.
    pub fn find<'a>(&self, listed: &str, arrays: &'a [Status]) -> Option<&'a Status> {
        self.0.iter().find(|it| it.listed == listed)?.find(arrays)
    }

    /// Gives each array its name in the YAML. Another that has such a name gets its UUID instead.
    pub fn name_as_listed(&self, arrays: &mut [Status]) {
        for array in arrays {
            if let Some(binding) = self.0.iter().find(|it| it.uuid == Some(array.uuid)) {
                array.name.clone_from(&binding.listed);
            } else if self.0.iter().any(|it| it.listed == array.name) {
                array.name = array.uuid.to_string();
            }
        }
    }

    /// The entry of the array that a command means by a name or UUID.
    pub fn resolve(&mut self, array: &str) -> Option<&mut Binding> {
        let uuid = array.parse().ok();
        self.0.iter_mut().find(|it| it.name == array || (uuid.is_some() && it.uuid == uuid))
    }

    pub fn note(&mut self, Note { array, new_name, done }: Note) {
        if let Some(binding) = self.resolve(&array) {
            if done {
                binding.name.clone_from(&new_name);
            }
            binding.wanted = Some(new_name);
        }
    }

    /// What the next start needs, in order to know the arrays by their names in the YAML.
    pub fn renamed(&self) -> impl Iterator<Item = Renamed> {
        self.0.iter().filter_map(|Binding { listed, name, uuid, wanted, .. }| {
            let name = [name].into_iter().chain(wanted).find(|name| *name != listed)?;
            Some(Renamed { array: listed.clone(), name: name.clone(), uuid: (*uuid)? })
        })
    }
}
