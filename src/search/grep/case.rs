//! Decides whether `--smart-case` ignores case.

use regex_syntax::ast::{self, Ast, ClassSetItem};

/// Whether the patterns contain literal characters, and none of those is upper case.
pub fn is_lower_case(patterns: &[impl AsRef<[u8]>], are_fixed: bool) -> bool {
    let mut case = Case::default();
    for pattern in patterns.iter().map(|pattern| String::from_utf8_lossy(pattern.as_ref())) {
        if are_fixed {
            case.note(pattern.chars());
        } else if let Ok(Ok(seen)) =
            ast::parse::Parser::new().parse(&pattern).map(|ast| ast::visit(&ast, case))
        {
            case = seen;
        }
    }
    case.has_literal && !case.has_capital
}

#[derive(Clone, Copy, Default)]
struct Case {
    has_literal: bool,
    has_capital: bool,
}

impl Case {
    fn note(&mut self, letters: impl IntoIterator<Item = char>) {
        for letter in letters {
            self.has_literal = true;
            self.has_capital |= letter.is_uppercase();
        }
    }
}

impl ast::Visitor for Case {
    type Output = Case;
    type Err = ();

    fn finish(self) -> Result<Case, ()> {
        Ok(self)
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), ()> {
        if let Ast::Literal(literal) = node {
            self.note([literal.c]);
        }
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), ()> {
        match item {
            ClassSetItem::Literal(literal) => self.note([literal.c]),
            ClassSetItem::Range(range) => self.note([range.start.c, range.end.c]),
            _ => {}
        }
        Ok(())
    }
}
