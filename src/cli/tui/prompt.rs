//! The one-line questions that an acknowledgement or a note asks before it is sent.

use super::{action::Action, form::Input};
use crate::{engine::incidents::IncidentAction, model::Period, protocol::incidents::IncidentTarget};

/// A question about some incidents, and the answer so far.
pub struct Prompt {
    target: IncidentTarget,
    /// What the question calls them.
    subject: String,
    question: Question,
    pub input: Input,
    /// Why the last answer was refused.
    pub error: Option<String>,
}

#[derive(Clone, Copy)]
enum Question {
    AcknowledgementDuration,
    AcknowledgementNote { duration: Option<Period> },
    Note,
}

/// What follows an answer.
pub enum Next {
    Ask(Prompt),
    Run(Action),
}

impl Prompt {
    pub fn acknowledge(target: IncidentTarget, subject: String) -> Self {
        Self::new(target, subject, Question::AcknowledgementDuration)
    }

    pub fn note(target: IncidentTarget, subject: String) -> Self {
        Self::new(target, subject, Question::Note)
    }

    fn new(target: IncidentTarget, subject: String, question: Question) -> Self {
        Self { target, subject, question, input: Input::default(), error: None }
    }

    pub fn question(&self) -> String {
        let subject = &self.subject;
        match self.question {
            Question::AcknowledgementDuration => format!("Acknowledge {subject} for (such as 4h; empty for no limit):"),
            Question::AcknowledgementNote { .. } => "Note for those who were notified (may be empty):".into(),
            Question::Note => format!("Note for the timeline of {subject}:"),
        }
    }

    /// Takes the input as the answer. If it is refused, the question stays, with the input.
    pub fn answer(self) -> Next {
        let text = self.input.text().trim().to_owned();
        let action = match self.question {
            Question::AcknowledgementDuration if text.is_empty() => {
                IncidentAction::Acknowledge { duration: None, note: String::new() }
            }
            Question::AcknowledgementDuration => match text.parse() {
                Ok(duration) => IncidentAction::Acknowledge { duration: Some(duration), note: String::new() },
                Err(error) => return self.refuse(error),
            },
            Question::AcknowledgementNote { duration } => IncidentAction::Acknowledge { duration, note: text },
            Question::Note => IncidentAction::Note(text),
        };
        if let Err(error) = action.validate() {
            return self.refuse(error);
        }
        match (self.question, action) {
            (Question::AcknowledgementDuration, IncidentAction::Acknowledge { duration, .. }) => {
                Next::Ask(Self::new(self.target, self.subject, Question::AcknowledgementNote { duration }))
            }
            (_, action) => Next::Run(Action::ActOnIncidents(self.target, action)),
        }
    }

    fn refuse(self, error: impl ToString) -> Next {
        Next::Ask(Self { error: Some(error.to_string()), ..self })
    }
}
