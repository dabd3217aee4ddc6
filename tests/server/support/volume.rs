//! A file system of its own for one server, so that a test can cut the power under it. Mounting one needs root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

const IMAGE_BYTES: u64 = 2 << 30;

pub struct Volume {
    image: PathBuf,
    folder: PathBuf,
}

fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}

impl Volume {
    pub fn is_possible() -> bool {
        File::options().write(true).open("/dev/loop-control").is_ok()
    }

    pub fn at(folder: &Path) -> Self {
        let volume = Self { image: folder.with_extension("image"), folder: folder.into() };
        fs::create_dir(folder).unwrap();
        File::create(&volume.image).unwrap().set_len(IMAGE_BYTES).unwrap();
        run(Command::new("/usr/sbin/mkfs.ext4").args(["-q", "-J", "size=16"]).arg(&volume.image));
        volume.mount();
        volume
    }

    /// The kernel is told to be in no hurry with what has not been synced.
    fn mount(&self) {
        run(Command::new("mount").args(["-o", "loop,commit=600"]).args([&self.image, &self.folder]));
    }

    /// Goes on with what has reached the image. Whoever used the volume must have been killed.
    pub fn drop_unsynced(&self) {
        let copy = self.image.with_extension("copy");
        run(Command::new("cp").arg("--sparse=always").args([&self.image, &copy]));
        run(Command::new("umount").arg("--lazy").arg(&self.folder));
        fs::rename(copy, &self.image).unwrap();
        self.mount();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.folder).status());
    }
}
