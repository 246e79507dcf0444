//! Adds `exec` to a shell line, so that the program replaces the shell, gets the signals and gives the exit code.
//!
//! bash does that by itself for `-c`, but Debian's `sh` stays as the program's parent.

/// The shell's keywords and builtins. `exec` cannot run them, or would run an external program of the same name.
const OF_THE_SHELL: &str = "! . : [ [[ { } alias bg break builtin case cd chdir command continue coproc declare echo \
    eval exec exit export false fc fg for function getopts hash if jobs kill let local printf pwd read readonly \
    return select set shift source test time times trap true type typeset ulimit umask unalias unset until wait while";

/// `setsid` forks if it is a process group's leader, so under `exec` the job would end at once.
const NEEDS_A_PARENT: &str = "setsid";

/// The line with the word `exec` before its program, if it is one simple command that runs a program.
pub(super) fn with_exec(line: &str, exec: &str) -> Option<String> {
    let mut scanner = Scanner { line: line.as_bytes(), at: 0 };
    let mut program = None;
    scanner.skip_blank_lines();
    while scanner.peek().is_some_and(|byte| !b"\n;#".contains(&byte)) {
        let (start, is_redirection) = (scanner.at, scanner.skip_redirection_operator());
        let word = &line[scanner.word()?];
        if program.is_none() && !is_redirection && !is_assignment(word) {
            program = Some((start, word.replace(['"', '\'', '\\'], "")));
        }
        scanner.skip_blanks();
    }
    scanner.skip(b";");
    scanner.skip_blank_lines();
    let (start, name) = program.filter(|_| scanner.peek().is_none())?;
    let (before, command) = line.split_at(start);
    if name.contains(['$', '`']) && !name.contains('/') {
        // The program's name is known only after expansion, so a shell function decides at run time whether to `exec`.
        let choice = format!(r#"case " {OF_THE_SHELL} {NEEDS_A_PARENT} " in *" $1 "*) "$@";; *) {exec} "$@";; esac"#);
        return Some(format!("__pilotlight() {{ {choice}; }}; {before}__pilotlight {command}"));
    }
    let keeps_shell = name.starts_with('-')
        || name.rsplit('/').next() == Some(NEEDS_A_PARENT)
        || OF_THE_SHELL.split(' ').any(|word| word == name);
    (!keeps_shell).then(|| format!("{before}{exec} {command}"))
}

fn is_assignment(word: &str) -> bool {
    word.split_once('=').is_some_and(|(name, _)| {
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    })
}

struct Scanner<'a> {
    line: &'a [u8],
    at: usize,
}

impl Scanner<'_> {
    fn peek(&self) -> Option<u8> {
        self.line.get(self.at).copied()
    }

    fn take(&mut self) -> Option<u8> {
        self.peek().inspect(|_| self.at += 1)
    }

    fn skip(&mut self, text: &[u8]) -> bool {
        let is_there = self.line[self.at..].starts_with(text);
        self.at += if is_there { text.len() } else { 0 };
        is_there
    }

    fn skip_blanks(&mut self) {
        while self.skip(b" ") || self.skip(b"\t") || self.skip(b"\\\n") {}
    }

    fn skip_blank_lines(&mut self) {
        loop {
            self.skip_blanks();
            if self.skip(b"#") {
                while self.take().is_some_and(|byte| byte != b'\n') {}
            } else if !self.skip(b"\n") {
                return;
            }
        }
    }

    /// Does not skip a here-document's `<<` whole, so `word` fails at the second `<` and the line stays unchanged.
    fn skip_redirection_operator(&mut self) -> bool {
        let start = self.at;
        self.at += self.line[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let is_there = [&b">>"[..], b">&", b">|", b"<&", b"<>", b">", b"<"].iter().any(|operator| self.skip(operator));
        if is_there {
            self.skip_blanks();
        } else {
            self.at = start;
        }
        is_there
    }

    /// Consumes the next word and returns its range. `None` at an operator, or if a quote or bracket is never closed.
    fn word(&mut self) -> Option<std::ops::Range<usize>> {
        let (start, mut closers) = (self.at, Vec::new());
        while !closers.is_empty() || self.peek().is_some_and(|byte| !b" \t\n;&|<>()".contains(&byte)) {
            match (self.take()?, closers.last().copied()) {
                (byte, Some(closer)) if byte == closer => _ = closers.pop(),
                (_, Some(b'\'')) => {}
                (b'\\', _) => _ = self.take()?,
                (_, Some(b'`')) => {}
                (b'$', _) if self.skip(b"(") => closers.push(b')'),
                (b'$', _) if self.skip(b"{") => closers.push(b'}'),
                (b'(', Some(b')')) => closers.push(b')'),
                (b'\'', Some(b'"')) => {}
                (quote @ (b'\'' | b'"' | b'`'), _) => closers.push(quote),
                _ => {}
            }
        }
        (self.at > start).then_some(start..self.at)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::with_exec;

    #[test]
    fn exec_goes_before_the_program_of_a_simple_command() {
        let lines = [
            "^nginx -g 'daemon off;'",
            "A=1 B=\"$(id -u | tr 0 1)\" ^./server --port ${PORT:-80} >>log 2>&1",
            "# a note\n  ^celery -A 'a&b' \\\n worker; # another\n\n",
            "2>/dev/null ^\"$JAVA_HOME\"/bin/java -Xmx$((2 * (3 + 1)))g `cat a; cat b` a#b \"it's\"",
        ];
        for line in lines {
            assert_eq!(with_exec(&line.replace('^', ""), "exec"), Some(line.replace('^', "exec ")));
        }
    }

    #[test]
    fn any_other_line_stays_as_it_is() {
        let lists = ["a; b", "a\nb", "a && b", "a | b", "a &", "a &>log", "(a)", "f() { a; }", "a <<X\nb\nX", "a <(b)"];
        let no_program =
            ["exec a", "setsid a", "A=1", ">file", "cd /", "'exit' 3", "! a", "echo a", "a 'open", "a $(open", "a >"];
        for line in lists.into_iter().chain(no_program) {
            assert_eq!(with_exec(line, "exec"), None, "{line}");
        }
    }

    proptest! {
        #[test]
        fn only_the_word_exec_is_ever_added(line in "[aé=1 \n\\\\'\"`$(){}<>&|;#]{0,24}") {
            if let Some(changed) = with_exec(&line, "exec").filter(|changed| !changed.starts_with("__")) {
                prop_assert_eq!(changed.replacen("exec ", "", 1), line);
            }
        }
    }
}
