//! Converts POSIX access control lists (ACLs) between Linux's extended-attribute form and the text form that
//! tar files use.

use std::collections::BTreeMap;
use std::fmt::Write;

use nix::unistd::{Group, User};

/// The extended attribute and the PAX key that hold a file's access ACL.
pub const ACCESS: (&[u8], &[u8]) = (b"system.posix_acl_access", b"SCHILY.acl.access");
/// The extended attribute and the PAX key that hold a directory's default ACL, which new entries inherit.
pub const DEFAULT: (&[u8], &[u8]) = (b"system.posix_acl_default", b"SCHILY.acl.default");

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// An ACL: a map from (tag, user or group ID) to permission bits. It is sorted in the order that Linux
/// requires.
pub struct Acl(BTreeMap<(u16, u32), u16>);

impl Acl {
    pub fn from_xattr(value: &[u8]) -> Option<Acl> {
        let (entries, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let entry = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| {
            ((u16::from_le_bytes([t0, t1]), u32::from_le_bytes(id)), u16::from_le_bytes([p0, p1]))
        };
        Some(Acl(entries.iter().map(entry).collect()))
    }

    pub fn to_xattr(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for (&(tag, id), permissions) in &self.0 {
            value.extend([&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat());
        }
        value
    }

    /// Parses the text form that GNU tar, bsdtar and star write. If a user or group does not exist on this
    /// machine, its entry is left out and its name is added to `unknown`.
    pub fn from_text(text: &[u8], unknown: &mut Vec<String>) -> Option<Acl> {
        let mut entries = BTreeMap::new();
        let mut is_extended = false;
        let lines = str::from_utf8(text).ok()?.lines().map(|line| line.split('#').next().unwrap_or(line));
        for entry in lines.flat_map(|line| line.split(',')).map(str::trim).filter(|entry| !entry.is_empty()) {
            let fields: Vec<&str> = entry.strip_prefix("default:").unwrap_or(entry).split(':').collect();
            let (tag, name, letters, id) = match fields[..] {
                [tag, letters] => (tag, "", letters, ""),
                [tag, name, letters] => (tag, name, letters, name),
                [tag, name, letters, id] => (tag, name, letters, id),
                _ => return None,
            };
            let key = match (tag, name) {
                ("user" | "u", "") => Some((OWNER, NO_ID)),
                ("group" | "g", "") => Some((OWNING_GROUP, NO_ID)),
                ("mask" | "m", "") => Some((MASK, NO_ID)),
                ("other" | "o", "") => Some((OTHER, NO_ID)),
                ("user" | "u", _) => id.parse().ok().or_else(|| user_id(name)).map(|id| (USER, id)),
                ("group" | "g", _) => id.parse().ok().or_else(|| group_id(name)).map(|id| (GROUP, id)),
                _ => return None,
            };
            is_extended |= !name.is_empty();
            match key {
                Some(key) => entries.extend([(key, permissions(letters)?)]),
                None => unknown.push(name.to_owned()),
            }
        }
        if is_extended {
            let masked = entries.iter().filter(|(key, _)| matches!(key.0, USER | OWNING_GROUP | GROUP));
            let mask = masked.fold(0, |mask, (_, permissions)| mask | permissions);
            entries.entry((MASK, NO_ID)).or_insert(mask);
        }
        [OWNER, OWNING_GROUP, OTHER]
            .iter()
            .all(|&tag| entries.contains_key(&(tag, NO_ID)))
            .then_some(Acl(entries))
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for (&(tag, id), &permissions) in &self.0 {
            let (tag, id) = match tag {
                OWNER => ("user", String::new()),
                USER => ("user", id.to_string()),
                OWNING_GROUP => ("group", String::new()),
                GROUP => ("group", id.to_string()),
                MASK => ("mask", String::new()),
                _ => ("other", String::new()),
            };
            let [r, w, x] = [(4, 'r'), (2, 'w'), (1, 'x')]
                .map(|(bit, letter)| if permissions & bit == 0 { '-' } else { letter });
            write!(text, "{}{tag}:{id}:{r}{w}{x}", if text.is_empty() { "" } else { "," })
                .expect("writing to a String cannot fail");
        }
        text
    }

    /// Returns the mode bits that correspond to the ACL. Returns `None` if it has no mask entry, in which
    /// case it says nothing that the mode does not.
    pub fn mode(&self) -> Option<u32> {
        let bits = |tag| self.0.get(&(tag, NO_ID)).map(|&bits| u32::from(bits));
        Some(bits(OWNER)? << 6 | bits(MASK)? << 3 | bits(OTHER)?)
    }
}

fn permissions(letters: &str) -> Option<u16> {
    letters.bytes().try_fold(0, |bits, letter| match letter {
        b'r' => Some(bits | 4),
        b'w' => Some(bits | 2),
        b'x' => Some(bits | 1),
        b'-' => Some(bits),
        _ => None,
    })
}

fn user_id(name: &str) -> Option<u32> {
    Some(User::from_name(name).ok()??.uid.as_raw())
}

fn group_id(name: &str) -> Option<u32> {
    Some(Group::from_name(name).ok()??.gid.as_raw())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_text_forms_parse_to_the_same_acl_and_invalid_ones_are_rejected() {
        let expected = "user::rw-,user:0:r--,user:77:rwx,group::---,mask::rwx,other::r--";
        for text in [
            expected,
            "user::rw-\nuser:root:r--\t#effective:r--\nuser:77:rwx\ngroup::---\nmask::rwx\nother::r--\n",
            "u::rw,o:r,g::-,u:a stranger:rwx:77,u:0:r",
        ] {
            let acl = Acl::from_text(text.as_bytes(), &mut Vec::new()).unwrap();
            assert_eq!(Acl::from_xattr(&acl.to_xattr()).unwrap().to_text(), expected);
            assert_eq!(acl.mode(), Some(0o674));
        }
        for text in ["", "user::rw-", "user::rwz,group::r,other::r", "everyone@:r::allow"] {
            assert!(Acl::from_text(text.as_bytes(), &mut Vec::new()).is_none(), "{text}");
        }
    }
}
