//! As much of Markdown as the manual uses.

/// A fenced block of code.
pub struct Block<'a> {
    pub language: &'a str,
    pub lines: Vec<&'a str>,
}

pub struct Page<'a> {
    /// The lines outside the blocks.
    pub prose: Vec<&'a str>,
    pub blocks: Vec<Block<'a>>,
}

impl<'a> Page<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (mut prose, mut blocks) = (Vec::new(), Vec::new());
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            match line.strip_prefix("```") {
                Some(language) => {
                    let lines = lines.by_ref().take_while(|line| *line != "```").collect();
                    blocks.push(Block { language, lines });
                }
                None => prose.push(line),
            }
        }
        Self { prose, blocks }
    }

    /// The targets of its links and images.
    pub fn links(&self) -> Vec<&'a str> {
        let tails = self.prose.iter().flat_map(|line| line.split("](").skip(1));
        tails
            .filter_map(|tail| Some(tail.split_once(')')?.0))
            .collect()
    }

    /// The anchors of its headings, as GitHub makes them.
    pub fn anchors(&self) -> Vec<String> {
        let anchor = |heading: &str| {
            let words = heading.trim_start_matches('#').trim().to_lowercase();
            let kept = words.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "");
            kept.replace(' ', "-")
        };
        let headings = self.prose.iter().filter(|line| line.starts_with('#'));
        headings.map(|heading| anchor(heading)).collect()
    }
}
