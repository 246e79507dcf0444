//! supervisord's dialect of INI: sections of keys, each of which remembers where it stood.

use std::collections::HashMap;

use crate::config::document::{Diagnostic, Rendering, Severity};
use crate::system::text::{NOT_UTF8, Text};
use crate::vocabulary::limits;

/// A file, by its position among those that were read, and an offset in it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spot {
    file: usize,
    offset: usize,
}

#[derive(Debug)]
pub(super) struct Setting {
    pub value: String,
    pub spot: Spot,
}

#[derive(Debug)]
pub(super) struct Section {
    pub name: String,
    pub spot: Spot,
    pub settings: HashMap<String, Setting>,
}

/// Several files, read into one. Repeated sections merge, and of a repeated key the last counts.
#[derive(Default)]
pub(super) struct Ini {
    files: Vec<Rendering>,
    pub sections: Vec<Section>,
    positions: HashMap<String, usize>,
}

impl Ini {
    pub fn section(&self, name: &str) -> Option<&Section> {
        self.positions.get(name).map(|position| &self.sections[*position])
    }

    pub fn diagnose(&self, severity: Severity, spot: Spot, message: String) -> Diagnostic {
        self.files[spot.file].diagnose(severity, Some(spot.offset), message)
    }

    /// Adds a file. `here` takes the place of `%(here)s` in its values.
    pub fn read(&mut self, label: &str, text: &Text, here: &str) -> Result<(), Vec<Diagnostic>> {
        let (content, file) = (text.with_unix_line_ends(), self.files.len());
        let (mut section, mut open_key, mut problems) = (None::<usize>, None::<(String, usize)>, Vec::new());
        let (mut end, mut blank_lines) = (0, 0);
        for raw in content.split_inclusive('\n') {
            let indent = raw.chars().take_while(|c| c.is_whitespace()).count();
            let spot = Spot { file, offset: end + raw.len() - raw.trim_start().len() };
            end += raw.len();
            let line = without_comment(raw).trim();
            if line.is_empty() {
                blank_lines += usize::from(raw.trim().is_empty());
                continue;
            }
            let (gap, value_of) =
                (std::mem::take(&mut blank_lines), |part: &str| part.replace("%(here)s", &here.replace('%', "%%")));
            let header =
                line.strip_prefix('[').and_then(|rest| rest.rsplit_once(']')).filter(|(name, _)| !name.is_empty());
            let pair = line.split_once(['=', ':']).filter(|(key, _)| !key.is_empty());
            match (section, &open_key, header, pair) {
                _ if text.is_damaged_in(line) => problems.push((spot, NOT_UTF8)),
                _ if line.contains('\0') => problems.push((spot, "this line holds a NUL character")),
                (Some(section), Some((key, key_indent)), ..) if indent > *key_indent => {
                    if let Some(setting) = self.sections[section].settings.get_mut(key) {
                        setting.value += &("\n".repeat(gap + 1) + &value_of(line));
                    }
                }
                (.., Some((name, _)), _) => (section, open_key) = (Some(self.open_section(name, spot)), None),
                (None, ..) => {
                    problems.push((spot, "expected a section, such as `[program:web]`, before the first key"))
                }
                (Some(section), .., Some((key, value))) => {
                    let key = key.trim().to_lowercase();
                    self.sections[section]
                        .settings
                        .insert(key.clone(), Setting { value: value_of(value.trim()), spot });
                    open_key = Some((key, indent));
                }
                (Some(_), ..) => problems.push((spot, "expected `key=value`; indent a line that continues a value")),
            }
        }
        self.files.push(Rendering::plain(label, content.into()));
        let errors = problems.into_iter().take(limits::DIAGNOSTICS);
        let errors: Vec<_> = errors.map(|(spot, why)| self.diagnose(Severity::Error, spot, why.to_owned())).collect();
        if errors.is_empty() { Ok(()) } else { Err(errors) }
    }

    fn open_section(&mut self, name: &str, spot: Spot) -> usize {
        *self.positions.entry(name.to_owned()).or_insert_with(|| {
            self.sections.push(Section { name: name.to_owned(), spot, settings: HashMap::new() });
            self.sections.len() - 1
        })
    }
}

/// A comment begins at a `;` or `#` that opens the line or follows a space, even inside quotes. Like Python's
/// configparser, this tries the first `;` and the first `#`, then the second of each, and so on.
fn without_comment(line: &str) -> &str {
    let (mut semicolons, mut hashes) = (line.match_indices(';'), line.match_indices('#'));
    let opens_comment = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    loop {
        let round = [semicolons.next(), hashes.next()];
        match round.iter().flatten().map(|(at, _)| *at).filter(opens_comment).min() {
            Some(at) => return &line[..at],
            None if round == [None, None] => return line,
            None => {}
        }
    }
}
