//! Delivers the outbox to a directory. A file's name is fixed by its batch, so delivering it twice
//! replaces it with itself.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::engine::LaneId;
use crate::engine::outbox::{Courier, Delivery, Receipt};
use crate::{Error, Result};

/// Makes a file appear whole, and lasting, or not at all.
pub(crate) fn write_atomically(directory: &Path, name: &str, contents: &[u8]) -> Result<()> {
    let path = directory.join(name);
    if path.parent() != Some(directory) || name == ".." {
        return Err(Error::failed(format!("{name:?} is not a file's name")));
    }
    let draft = directory.join(format!(".onceflow-{}.tmp", uuid::Uuid::new_v4()));
    let write = || {
        fs::create_dir_all(directory)?;
        let mut file = File::create(&draft)?;
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(directory)?.sync_all()
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        io_failure(&path, &error)
    })
}

fn io_failure(path: &Path, error: &std::io::Error) -> Error {
    let message =
        format!("cannot write {}: {error}; check the directory, its permissions and its free space", path.display());
    match error.kind() {
        ErrorKind::PermissionDenied
        | ErrorKind::NotADirectory
        | ErrorKind::AlreadyExists
        | ErrorKind::InvalidFilename => Error::failed(message),
        _ => Error::unavailable(message),
    }
}

pub(crate) struct DirectoryCourier {
    directory: PathBuf,
    receipt_name: String,
}

impl DirectoryCourier {
    pub fn new(directory: &Path, job: &str, channel: LaneId) -> Self {
        Self { directory: directory.into(), receipt_name: format!(".onceflow-{job}-{channel}.receipt") }
    }
}

impl Courier for DirectoryCourier {
    fn receipt(&mut self) -> Result<Option<Receipt>> {
        let path = self.directory.join(&self.receipt_name);
        match fs::read_to_string(&path) {
            Ok(text) => text.parse().map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(io_failure(&path, &error)),
        }
    }

    fn deliver(&mut self, delivery: &Delivery) -> Result<()> {
        for (name, contents) in &delivery.parcels {
            write_atomically(&self.directory, name, contents)?;
        }
        write_atomically(&self.directory, &self.receipt_name, delivery.receipt.to_string().as_bytes())
    }
}
