//! Makes an alert from another monitor's settings for a channel.

use serde_json::Value;

use super::source::SourceSettings;
use crate::model::{Alert, AlertKind, Invalid, Item, Period, Record, Shape, invalid, options::FieldSet};

/// A channel of another monitor that qu has too.
pub struct Channel {
    /// What the other monitor calls it.
    pub name: &'static str,
    pub kind: AlertKind,
    /// Each setting's key there, and its key in `cluster.yaml`.
    pub keys: &'static [(&'static str, &'static str)],
}

pub const fn channel(name: &'static str, kind: AlertKind, keys: &'static [(&'static str, &'static str)]) -> Channel {
    Channel { name, kind, keys }
}

impl Channel {
    /// Takes the settings that it has keys for.
    pub fn convert(&self, name: String, settings: &mut SourceSettings) -> Result<Alert, Invalid> {
        let mut alert = Alert::new(String::new(), name, self.kind);
        for (source_key, key) in self.keys {
            let texts = settings.take_texts(source_key);
            if texts.iter().all(|text| text.trim().is_empty()) {
                continue;
            }
            let field = Alert::fields().iter().find(|field| field.key == *key && field.applies_to(alert.kind_name()));
            let value = match field.map(|field| field.shape) {
                Some(Shape::Words(_)) => split_list(&texts.join(",")).into(),
                Some(Shape::Number(..)) => texts[0].trim().parse::<u64>().map_or(Value::from(""), Value::from),
                _ => texts[0].trim().into(),
            };
            alert.read(key, value).map_err(|_| invalid!("{source_key} has a value of the wrong kind"))?;
        }
        // The other monitor's thresholds are the only wait before a page.
        if self.kind == AlertKind::PagerDuty {
            alert.delay = Some(Period::default());
            alert.recovery_delay = Some(Period::default());
        }
        Ok(alert)
    }
}

/// The parts of a list with commas between them.
pub fn split_list(text: &str) -> Vec<String> {
    text.split(',').map(str::trim).filter(|part| !part.is_empty()).map(String::from).collect()
}
