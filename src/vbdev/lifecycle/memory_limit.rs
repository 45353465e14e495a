//! How much memory this process may use: the machine's, or less if a cgroup says so.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// One version of cgroups.
struct Hierarchy {
    file_system: &'static str,
    /// Its name in `/proc/self/cgroup` and in the mount's options. Version 2 has none.
    controller: Option<&'static str>,
    /// The files of a cgroup that limit it and all below it.
    limits: &'static [&'static str],
}

const HIERARCHIES: [Hierarchy; 2] = [
    Hierarchy { file_system: "cgroup2", controller: None, limits: &["memory.max", "memory.high"] },
    Hierarchy {
        file_system: "cgroup",
        controller: Some("memory"),
        limits: &["memory.limit_in_bytes"],
    },
];

/// In bytes. `None` if Linux does not say, as when `/proc` is not mounted.
pub fn of_this_process() -> Option<u64> {
    under(Path::new("/"))
}

fn under(root: &Path) -> Option<u64> {
    let [meminfo, cgroups, mounts] = ["proc/meminfo", "proc/self/cgroup", "proc/self/mountinfo"]
        .map(|name| read(&root.join(name)));
    let mut limits = Vec::from_iter(total(&meminfo));
    for hierarchy in &HIERARCHIES {
        for folder in hierarchy.folders(&cgroups, &mounts) {
            let files = hierarchy.limits.iter().map(|name| root.join(&folder).join(name));
            // A cgroup with no limit has no such file, or "max" in it.
            limits.extend(files.filter_map(|file| read(&file).trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min()
}

/// Empty if it cannot be read. An unrelated mount's name need not be UTF-8.
fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn total(meminfo: &str) -> Option<u64> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

impl Hierarchy {
    /// The folders of the process's cgroup and of all above it that are mounted, relative to `/`.
    fn folders(&self, cgroups: &str, mounts: &str) -> Vec<PathBuf> {
        let Some(own) = cgroups.lines().find_map(|line| self.cgroup(line)) else { return vec![] };
        let mut folders = Vec::new();
        for (top, mount_point) in mounts.lines().filter_map(|line| self.mount(line)) {
            // A container has only its own part of the hierarchy mounted.
            let Ok(below) = own.strip_prefix(top) else { continue };
            if below.components().all(|part| part != Component::ParentDir) {
                let mount_point = Path::new(mount_point.trim_start_matches('/'));
                folders.extend(below.ancestors().map(|cgroup| mount_point.join(cgroup)));
            }
        }
        folders
    }

    /// The path in a line of `/proc/self/cgroup`, if the line is about this hierarchy.
    fn cgroup<'a>(&self, line: &'a str) -> Option<&'a Path> {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has_word(controllers, self.controller.unwrap_or("")).then(|| Path::new(path))
    }

    /// The cgroup that a line of `mountinfo` mounts, and where, if it is of this hierarchy.
    fn mount(&self, line: &str) -> Option<(String, String)> {
        let (place, kind) = line.split_once(" - ")?;
        let (mut place, mut kind) = (place.split(' '), kind.split(' '));
        let (file_system, options) = (kind.next()?, kind.nth(1)?);
        let is_ours = file_system == self.file_system
            && self.controller.is_none_or(|controller| has_word(options, controller));
        is_ours.then_some((unescape(place.nth(3)?), unescape(place.next()?)))
    }
}

fn has_word(list: &str, word: &str) -> bool {
    list.split(',').any(|item| item == word)
}

/// `mountinfo` gives these four characters in octal.
fn unescape(path: &str) -> String {
    path.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMINFO: (&str, &str) = ("proc/meminfo", "MemTotal:     8000 kB\nMemFree:   10 kB\n");
    const MACHINE: Option<u64> = Some(8000 * 1024);
    const UNIFIED: &str = "24 1 0:22 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";

    fn limit(cgroups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let process = [("proc/self/cgroup", cgroups), ("proc/self/mountinfo", mounts), MEMINFO];
        for (name, text) in process.iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        under(root.path())
    }

    #[test]
    fn without_cgroups_it_is_the_machines_memory() {
        assert_eq!(limit("", "", &[]), MACHINE);
        assert_eq!(limit("nonsense", "1 2 - cgroup2", &[]), MACHINE);
        assert_eq!(under(tempfile::tempdir().unwrap().path()), None);
    }

    #[test]
    fn version_2_takes_the_least_limit_above_the_process() {
        let with = |parent_max, own_high| {
            let files = [
                ("sys/fs/cgroup/a/memory.max", parent_max),
                ("sys/fs/cgroup/a/b:c/memory.max", "max\n"),
                ("sys/fs/cgroup/a/b:c/memory.high", own_high),
                ("sys/fs/cgroup/a/b:c/child/memory.max", "1\n"),
                ("sys/fs/cgroup/a/sibling/memory.max", "1\n"),
            ];
            limit("0::/a/b:c\n", UNIFIED, &files)
        };
        assert_eq!(with("max\n", "max\n"), MACHINE);
        assert_eq!(with("5000\n", "6000\n"), Some(5000));
        assert_eq!(with("5000\n", "4000\n"), Some(4000));
        assert_eq!(with("99999999999\n", "max\n"), MACHINE);
    }

    #[test]
    fn version_1_is_found_among_other_controllers() {
        let cgroups = "5:cpu:/other\n4:blkio,memory:/a/b\n0::/\n";
        let mounts = "33 32 0:30 / /cg/cpu rw - cgroup cgroup rw,cpu\n\
                      36 32 0:33 / /cg/my\\040memory rw - cgroup cgroup rw,blkio,memory\n";
        let mut files = vec![
            ("cg/cpu/a/memory.limit_in_bytes", "1\n"),
            ("cg/my memory/other/memory.limit_in_bytes", "1\n"),
            ("cg/my memory/a/b/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(limit(cgroups, mounts, &files), MACHINE);
        files.push(("cg/my memory/a/memory.limit_in_bytes", "7000\n"));
        assert_eq!(limit(cgroups, mounts, &files), Some(7000));
    }

    #[test]
    fn a_container_sees_its_own_cgroup_at_the_mount_point() {
        let files = [("sys/fs/cgroup/memory.max", "3000\n")];
        let part = "24 1 0:22 /pod/one /sys/fs/cgroup ro - cgroup2 cgroup2 rw\n";
        assert_eq!(limit("0::/\n", UNIFIED, &files), Some(3000));
        assert_eq!(limit("0::/pod/one/app\n", part, &files), Some(3000));
        assert_eq!(limit("0::/pod/two\n", part, &files), MACHINE);
        assert_eq!(limit("0::/../outside\n", UNIFIED, &files), MACHINE);
    }
}
