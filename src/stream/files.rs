//! A file for each batch, exactly once.

use std::fmt::Display;
use std::path::Path;

use serde::Serialize;

use super::frame::Frame;
use super::gather::take_all;
use super::machine::attempt;
use super::{Meta, Step, Stream};
use crate::engine::{Origin, Write};
use crate::sink::{Parcel, SinkKind};

impl<T: Send + 'static> Stream<T> {
    /// Writes each batch that has items to the file `prefix-TIME.suffix`, an item on each line.
    ///
    /// `TIME` is the batch's, in milliseconds. `prefix` may start with a directory. A file appears
    /// whole and exactly once, after its batch has committed.
    pub fn save_as_text_files(self, prefix: impl AsRef<Path>, suffix: &str)
    where
        T: Display,
    {
        let add = |lines: &mut Vec<u8>, item: &T| {
            lines.extend_from_slice(format!("{item}\n").as_bytes());
            Ok(())
        };
        self.save("save_as_text_files", prefix.as_ref(), suffix, add, Ok);
    }

    /// Like [`save_as_text_files`](Self::save_as_text_files), with a JSON document on each line.
    pub fn save_as_json_files(self, prefix: impl AsRef<Path>, suffix: &str)
    where
        T: Serialize,
    {
        let add = |lines: &mut Vec<u8>, item: &T| {
            serde_json::to_writer(&mut *lines, item).map(|()| lines.push(b'\n')).map_err(|error| error.to_string())
        };
        self.save("save_as_json_files", prefix.as_ref(), suffix, add, Ok);
    }

    /// Like [`save_as_text_files`](Self::save_as_text_files), as CSV with a header. Items are cut
    /// into columns as for a [`Table`](crate::Table). Those without a name are `_1`, `_2` and so on.
    pub fn save_as_csv_files(self, prefix: impl AsRef<Path>, suffix: &str)
    where
        T: Serialize,
    {
        self.save("save_as_csv_files", prefix.as_ref(), suffix, Frame::add, Frame::into_csv);
    }

    /// Like [`save_as_csv_files`](Self::save_as_csv_files), as Parquet. A column is boolean, 64-bit
    /// integer, double or binary if all its values in the batch are, and else text.
    pub fn save_as_parquet_files(self, prefix: impl AsRef<Path>, suffix: &str)
    where
        T: Serialize,
    {
        self.save("save_as_parquet_files", prefix.as_ref(), suffix, Frame::add, Frame::into_parquet);
    }

    fn save<F: Default + 'static>(
        &self,
        operator: &str,
        prefix: &Path,
        suffix: &str,
        add: fn(&mut F, &T) -> Result<(), String>,
        contents: fn(F) -> Result<Vec<u8>, String>,
    ) {
        let ending = if suffix.is_empty() { String::new() } else { format!(".{suffix}") };
        let pattern = format!("{}-TIME{ending}", prefix.display());
        let step = Step::named(operator, &pattern);
        let stem =
            prefix.file_name().and_then(|name| name.to_str()).filter(|name| prefix.to_string_lossy().ends_with(name));
        let Some(stem) =
            stem.filter(|stem| !pattern.contains('\0') && !suffix.contains('/') && stem.len() + suffix.len() <= 200)
        else {
            return self
                .mistake(&step, "give a prefix like out/counts and a suffix like txt, of at most 200 bytes together");
        };
        if self.builder.edit(|draft| draft.graph.sinks.iter().any(|sink| sink.name == pattern)) {
            return self.mistake(&step, "another output writes the same files; change the prefix of one");
        }
        self.needs_whole_batch(&step);
        let directory = prefix.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new(".")).to_owned();
        let sink = self.builder.edit(|draft| draft.add_sink(pattern, SinkKind::Files { directory }));
        let (port, stem) = (self.gather_with_meta(), stem.to_owned());
        self.on_each_batch(move |run| {
            let items = take_all::<(T, Meta)>(run, port);
            if items.is_empty() {
                return;
            }
            run.once(|task| {
                let mut file = F::default();
                for (item, meta) in &items {
                    attempt(meta.origin, &step, task, || add(&mut file, item));
                }
                if task.is_sound()
                    && let Some(contents) = attempt(Origin::UNKNOWN, &step, task, || contents(file))
                {
                    let name = format!("{stem}-{}{ending}", task.time.millis());
                    task.write(Write::Parcel(Parcel::file(sink, task.lane, name, contents)));
                }
            });
        });
    }
}
