//! What a job's request says has happened.

/// The kind of a job's report.
#[derive(Debug, PartialEq)]
pub enum Event {
    Start,
    Success,
    /// With its reason.
    Failure(String),
    /// With the part of the message that is in the URL.
    Log(String),
}

impl Event {
    /// Reads the last segment of a path. `None` unless it is `start`, `log`, `fail` or an exit status.
    pub fn of_action(action: &str) -> Option<Self> {
        match action {
            "start" => Some(Self::Start),
            "log" => Some(Self::Log(String::new())),
            "fail" => Some(Self::Failure("the job failed".into())),
            status => {
                let digits = status.strip_prefix(['-', '+']).unwrap_or(status);
                if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
                    return None;
                }
                // The status is not parsed, so that it can be of any size.
                let is_zero = digits.bytes().all(|digit| digit == b'0');
                Some(if is_zero { Self::Success } else { Self::Failure(format!("the job exited with {status}")) })
            }
        }
    }

    /// The failure that a job reports with the query parameter `name=value`, and the message that goes with it.
    pub fn reported_failure(name: &str, value: &str, message: Option<String>) -> Self {
        Self::Failure(with_note(format!("the job reported {name}={value}"), &message.unwrap_or_default()))
    }
}

/// `reason`, followed by `note` if that is not blank.
pub fn with_note(reason: String, note: &str) -> String {
    if note.trim().is_empty() { reason } else { format!("{reason}: {note}") }
}
