//! The names in a folder, in order, however many there are.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
    mem::MaybeUninit,
    os::fd::BorrowedFd,
};

use rustix::fs::RawDir;

/// Past this, names are sorted in runs that wait in unnamed temporary files.
const MEMORY_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Names {
    bytes: Vec<u8>,
    /// Each name's start and end in `bytes`; once sorted, the least is last.
    spans: Vec<(u32, u32)>,
    runs: Vec<BufReader<File>>,
    /// The next name of each run.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

impl Names {
    pub fn read(folder: BorrowedFd<'_>) -> io::Result<Self> {
        Self::read_within(folder, MEMORY_BYTES)
    }

    pub fn only(name: &[u8]) -> Self {
        let mut names = Self::default();
        names.push(name);
        names
    }

    fn read_within(folder: BorrowedFd<'_>, memory_bytes: usize) -> io::Result<Self> {
        let mut names = Self::default();
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut listed = RawDir::new(folder, &mut buffer);
        while let Some(entry) = listed.next() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name),
            }
            if names.bytes.len() + size_of_val(&names.spans[..]) > memory_bytes {
                names.spill().map_err(|error| {
                    io::Error::other(format!(
                        "its names need a temporary file: {error}; set TMPDIR"
                    ))
                })?;
            }
        }
        names.sort();
        Ok(names)
    }

    /// The least name that is left.
    pub fn peek(&self) -> Option<&[u8]> {
        let spilled = self.heads.peek().map(|Reverse((name, _))| &name[..]);
        self.held().into_iter().chain(spilled).min()
    }

    /// Drops `name`, which a folder that changes may have listed twice.
    pub fn skip(&mut self, name: &[u8]) -> io::Result<()> {
        while self.held() == Some(name) {
            self.spans.pop();
        }
        while let Some(&Reverse((_, run))) = self.heads.peek().filter(|head| head.0.0 == name) {
            self.heads.pop();
            self.read_head(run)?;
        }
        Ok(())
    }

    fn held(&self) -> Option<&[u8]> {
        self.spans.last().map(|&span| slice(&self.bytes, span))
    }

    fn push(&mut self, name: &[u8]) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(name);
        self.spans.push((start, self.bytes.len() as u32));
    }

    fn sort(&mut self) {
        self.spans
            .sort_unstable_by_key(|&span| Reverse(slice(&self.bytes, span)));
    }

    fn spill(&mut self) -> io::Result<()> {
        self.sort();
        let mut run = BufWriter::new(tempfile::tempfile()?);
        for span in self.spans.drain(..).rev() {
            run.write_all(slice(&self.bytes, span))?;
            run.write_all(&[0])?;
        }
        self.bytes.clear();
        let mut file = run.into_inner()?;
        file.rewind()?;
        self.runs.push(BufReader::new(file));
        self.read_head(self.runs.len() - 1)
    }

    fn read_head(&mut self, run: usize) -> io::Result<()> {
        let mut name = Vec::new();
        self.runs[run].read_until(0, &mut name)?;
        if name.pop().is_some() {
            self.heads.push(Reverse((name, run)));
        }
        Ok(())
    }
}

fn slice(bytes: &[u8], (start, end): (u32, u32)) -> &[u8] {
    &bytes[start as usize..end as usize]
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn names_come_in_order_from_memory_and_from_runs() {
        let folder = tempfile::tempdir().unwrap();
        let mut expected: Vec<_> = (0..300).map(|number| format!("{number:x}")).collect();
        for name in &expected {
            File::create(folder.path().join(name)).unwrap();
        }
        expected.sort();
        for (memory_bytes, spills) in [(MEMORY_BYTES, false), (400, true)] {
            let open = File::open(folder.path()).unwrap();
            let mut names = Names::read_within(open.as_fd(), memory_bytes).unwrap();
            assert_eq!(names.runs.len() > 1, spills);
            for name in &expected {
                assert_eq!(names.peek(), Some(name.as_bytes()));
                names.skip(name.as_bytes()).unwrap();
            }
            assert_eq!(names.peek(), None);
        }
    }
}
