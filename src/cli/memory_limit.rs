//! The memory limit of the process's control group, beyond which the kernel throttles or kills it.

use std::fs;
use std::path::Path;

const ROOT: &str = "/sys/fs/cgroup";

/// The lowest limit on this process's group and on the groups above it, in either version of cgroups.
pub fn bytes() -> Option<usize> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, files): (_, &[&str]) = match controllers {
            "" => ("", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => (controllers, &["memory.limit_in_bytes"]),
            _ => return None,
        };
        // A container may see its own group as the root while the path names it from outside, so missing files are fine.
        let folders =
            Path::new(group.trim_start_matches('/')).ancestors().map(|group| Path::new(ROOT).join(mount).join(group));
        let paths = folders.flat_map(|folder| files.iter().map(move |file| folder.join(file)));
        paths.filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok()).min()
    };
    memberships.lines().filter_map(limit).min()
}
