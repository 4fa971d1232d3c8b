//! Packs the members of a tar. `reader` parses the tar, with the help of `fields` and `sparse`. `members`
//! turns its members into entries, and `add` has the writer's methods.

mod add;
mod fields;
mod members;
mod reader;
mod sparse;
