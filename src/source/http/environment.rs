//! Settings that come from the environment.

/// The value of a variable of the environment, unless it is empty.
pub fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}
