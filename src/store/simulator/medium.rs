//! A disk and the kernel's cache of it, which promise nothing about what has not been synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use fastrand::Rng;

/// The unit that is written whole or not at all.
const SECTOR: usize = 512;

pub type Inode = usize;

enum Unsynced {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    stored: Vec<u8>,
    unsynced: Vec<Unsynced>,
    /// Which sectors take up space.
    backed: Vec<bool>,
}

/// Names that come and go in one step. There are two in a rename.
type Relink = Vec<(String, Option<Inode>)>;

pub struct Medium {
    rng: Rng,
    files: Vec<Contents>,
    cached_names: BTreeMap<String, Inode>,
    stored_names: BTreeMap<String, Inode>,
    unsynced_names: Vec<Relink>,
    /// In sectors.
    pub free: usize,
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn relink(names: &mut BTreeMap<String, Inode>, step: &Relink) {
    for (name, inode) in step {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

fn resize(file: &mut Vec<u8>, len: usize) {
    file.extend_from_slice(&vec![0; len.saturating_sub(file.len())]);
    file.truncate(len);
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    resize(file, file.len().max(offset + bytes.len()));
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Contents {
    /// Stores the unsynced sectors that `lands` picks. Any of them can so overtake any other.
    fn write_back(&mut self, mut lands: impl FnMut() -> bool) {
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                Unsynced::Resize(len) if lands() => resize(&mut self.stored, len),
                Unsynced::Resize(_) => {}
                Unsynced::Write { mut offset, bytes } => {
                    let (first, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
                    for sector in [first].into_iter().chain(rest.chunks(SECTOR)) {
                        if lands() {
                            overwrite(&mut self.stored, offset, sector);
                        }
                        offset += sector.len();
                    }
                }
            }
        }
    }
}

impl Medium {
    pub const PLENTY: usize = usize::MAX / 2;

    pub fn new(rng: Rng) -> Self {
        let root = BTreeMap::from([(String::new(), 0)]);
        let files = vec![Contents::default()];
        Self {
            rng,
            files,
            cached_names: root.clone(),
            stored_names: root,
            unsynced_names: Vec::new(),
            free: Self::PLENTY,
        }
    }

    pub fn find(&self, path: &str) -> io::Result<Inode> {
        self.cached_names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    pub fn find_or_create(&mut self, path: &str) -> io::Result<Inode> {
        self.find(folder_of(path))?;
        if self.find(path).is_err() {
            self.files.push(Contents::default());
            self.change_names(vec![(path.into(), Some(self.files.len() - 1))]);
        }
        self.find(path)
    }

    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.find(folder)?;
        let within = self.cached_names.keys().filter(|path| !path.is_empty() && folder_of(path) == folder);
        Ok(within.map(|path| path[folder.len()..].trim_start_matches('/').into()).collect())
    }

    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let inode = self.find(from)?;
        if let Ok(replaced) = self.find(to) {
            self.release(replaced, 0);
        }
        self.change_names(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    pub fn remove(&mut self, path: &str) -> io::Result<()> {
        self.release(self.find(path)?, 0);
        self.change_names(vec![(path.into(), None)]);
        Ok(())
    }

    fn change_names(&mut self, step: Relink) {
        relink(&mut self.cached_names, &step);
        self.unsynced_names.push(step);
    }

    pub fn bytes(&self, inode: Inode) -> &[u8] {
        &self.files[inode].cached
    }

    /// Writes as much as there is space for.
    pub fn write(&mut self, inode: Inode, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let reached = self.back(inode, offset, offset + bytes.len());
        if reached > offset {
            let (file, fits) = (&mut self.files[inode], &bytes[..reached - offset]);
            overwrite(&mut file.cached, offset, fits);
            file.unsynced.push(Unsynced::Write { offset, bytes: fits.into() });
        }
        if reached < offset + bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    pub fn allocate(&mut self, inode: Inode, len: usize) -> io::Result<()> {
        let reached = self.back(inode, 0, len);
        self.set_len(inode, reached.max(self.bytes(inode).len()));
        if reached < len { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// Growing a file this way takes no space yet.
    pub fn set_len(&mut self, inode: Inode, len: usize) {
        self.release(inode, len);
        resize(&mut self.files[inode].cached, len);
        self.files[inode].unsynced.push(Unsynced::Resize(len));
    }

    /// Takes space for a range, and returns how far that got.
    fn back(&mut self, inode: Inode, start: usize, end: usize) -> usize {
        let backed = &mut self.files[inode].backed;
        backed.resize(backed.len().max(end.div_ceil(SECTOR)), false);
        for (sector, is_backed) in backed.iter_mut().enumerate().take(end.div_ceil(SECTOR)).skip(start / SECTOR) {
            if !*is_backed {
                let Some(free) = self.free.checked_sub(1) else { return start.max(sector * SECTOR) };
                (self.free, *is_backed) = (free, true);
            }
        }
        end
    }

    fn release(&mut self, inode: Inode, beyond: usize) {
        let backed = &mut self.files[inode].backed;
        self.free += backed.drain(beyond.div_ceil(SECTOR).min(backed.len())..).filter(|&is_backed| is_backed).count();
    }

    /// Syncs a file's bytes, or the names in a folder.
    pub fn sync(&mut self, inode: Inode, path: &str) {
        self.files[inode].write_back(|| true);
        for step in self.unsynced_names.extract_if(.., |step| folder_of(&step[0].0) == path) {
            relink(&mut self.stored_names, &step);
        }
    }

    /// As on Linux, the writes that did not land stay readable, and no later sync tries them again.
    pub fn fail_sync(&mut self, inode: Inode) {
        let file = &mut self.files[inode];
        file.write_back(|| self.rng.bool());
        file.unsynced.push(Unsynced::Resize(file.cached.len()));
    }

    pub fn cut_power(&mut self) {
        let mut landing = || {
            let (share, mut rng) = (self.rng.choice([0, 2, 8, 14, 16]).unwrap(), self.rng.fork());
            move || rng.u8(..16) < share
        };
        let mut lands = landing();
        for step in self.unsynced_names.drain(..) {
            // A rename moves a file only if its creation landed, or else brings it along.
            if lands() {
                self.stored_names.retain(|_, inode| step.iter().all(|(_, linked)| *linked != Some(*inode)));
                relink(&mut self.stored_names, &step);
            }
        }
        let names = self.stored_names.clone();
        self.stored_names.retain(|path, _| names.contains_key(folder_of(path)));
        self.cached_names = self.stored_names.clone();
        for &inode in self.stored_names.values() {
            let file = &mut self.files[inode];
            file.write_back(landing());
            file.cached = file.stored.clone();
        }
    }
}
