//! Settings that come from the environment.

/// The trimmed value of an environment variable, or `None` if it is unset or empty.
pub fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}
