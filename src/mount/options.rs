//! Mount options, as `-o` and fstab give them.

use std::path::PathBuf;

use crate::error::{Error, Result};

const MAX_THREADS: u32 = 64;

/// Options that are accepted and ignored. They are meant for mount(8) or systemd, or are always in effect, or
/// cannot matter on a read-only file system. mount(8) says `rw` whenever the user did not say `ro`.
const IGNORED: &str = "defaults auto noauto nofail _netdev user nouser users owner group comment ro rw \
    default_permissions atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime sync async dirsync iversion noiversion silent loud nonempty";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub allow_other: bool,
    pub allow_root: bool,
    pub auto_unmount: bool,
    /// The directory of the archive that is mounted.
    pub subdir: PathBuf,
    pub suid: bool,
    pub dev: bool,
    pub noexec: bool,
    /// The owner that every entry shows, in place of its own.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// What the mount table calls the source.
    pub fsname: Option<String>,
    pub threads: Option<usize>,
    /// The budget of the archive's cache, in bytes.
    pub dictionary_memory: Option<u64>,
}

impl Options {
    /// Parses a comma-separated list. A later option overrides an earlier one.
    pub fn parse(list: &str) -> Result<Options> {
        let mut options = Options::default();
        for option in list.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let number = |least: u32, most: u32| {
                value.parse().ok().filter(|number| (least..=most).contains(number)).ok_or_else(|| {
                    Error::invalid(format_args!("mount option {name}= takes a number from {least} to {most}"))
                })
            };
            match (name, value) {
                ("allow_other", "") => options.allow_other = true,
                ("allow_root", "") => options.allow_root = true,
                ("auto_unmount", "") => options.auto_unmount = true,
                ("subdir", _) if !value.is_empty() => options.subdir = value.into(),
                ("suid" | "nosuid", "") => options.suid = name == "suid",
                ("dev" | "nodev", "") => options.dev = name == "dev",
                ("exec" | "noexec", "") => options.noexec = name == "noexec",
                // The kernel reserves the highest number to mean "no id".
                ("uid", _) => options.uid = Some(number(0, u32::MAX - 1)?),
                ("gid", _) => options.gid = Some(number(0, u32::MAX - 1)?),
                ("threads", _) => options.threads = Some(number(1, MAX_THREADS)? as usize),
                ("dictionary_mib", _) => {
                    options.dictionary_memory = Some(u64::from(number(1, 1 << 20)?) << 20)
                }
                ("fsname", _) if !value.is_empty() => options.fsname = Some(value.to_owned()),
                ("subtype", "vfar") => {}
                _ if IGNORED.split(' ').any(|ignored| ignored == name) => {}
                _ if name.starts_with("x-") || name.starts_with("X-") => {}
                ("remount", _) => return Err(Error::invalid("cannot remount: unmount, then mount again")),
                _ => {
                    let cause =
                        format_args!("unknown mount option {option:?}; `vfar mount --help` lists them");
                    return Err(Error::invalid(cause));
                }
            }
        }
        if options.allow_other && options.allow_root {
            return Err(Error::invalid("mount options allow_other and allow_root exclude each other"));
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::Options;

    #[test]
    fn what_fstab_lines_usually_hold_changes_nothing() {
        let list = "defaults,nofail,rw,noauto,user=ann,_netdev,x-systemd.automount,X-mount.mkdir,noatime,,";
        assert_eq!(Options::parse(list).unwrap(), Options::default());
    }

    #[test]
    fn the_last_option_wins() {
        let options = Options::parse("suid,nosuid,nodev,dev,noexec,uid=1,uid=2,gid=3").unwrap();
        let expected = Options { dev: true, noexec: true, uid: Some(2), gid: Some(3), ..Options::default() };
        assert_eq!(options, expected);
    }

    #[test]
    fn a_bad_option_is_named() {
        for bad in ["allow_othr", "allow_other=no", "uid=me", "uid", "gid=-1", "threads=0", "remount"] {
            let message = Options::parse(bad).unwrap_err().to_string();
            assert!(message.contains(bad.split('=').next().unwrap()), "{message}");
        }
    }
}
